// The view, which is all that the user has chosen, and its form in the address bar.

import { dayOf, nearest } from "./format.js";

/** The view that `hash` names. Whatever is missing, or does not fit the `whole` result, gets its default. */
export function readView(hash, whole) {
  const fields = new URLSearchParams(hash.slice(1));
  const oneOf = (field, names) => (names.includes(fields.get(field)) ? fields.get(field) : names[0]);
  const variable = oneOf("variable", whole.variables.map(({ name }) => name)) ?? null;
  const result = narrowed(whole, variable);
  const day = dayOf(fields.get("date"));
  const sensors = result.sensors.filter((sensor) => sensor.dates.length).map((sensor) => sensor.name);
  const opacity = Number.parseFloat(fields.get("basemap"));
  return {
    date: Number.isNaN(day) ? result.openAt : nearest(result.dates, day),
    /** Null for a result that offers no choice. */
    variable,
    layer: oneOf(
      "layer",
      result.layers.map((layer) => layer.name),
    ),
    beside: oneOf("beside", [...sensors.sort(), "none"]),
    /** Latitude, longitude and zoom; null for the whole area. */
    map: place(fields.get("map"), 3),
    pixel: place(fields.get("pixel"), 2),
    /** The layer's opacity over the street map, in per cent; null without one. */
    basemap: opacity >= 0 && opacity <= 100 ? opacity : null,
  };
}

const TRUE_COLOUR = { name: "true_colour", label: "True colour", title: "True colour", categories: [], ramp: null };

/**
 * The result with only the layers and inputs of `variable`. `curves` has those that a pixel's chart is drawn from,
 * which for true colour are the first variable's.
 */
export function narrowed(whole, variable) {
  const chosen = whole.variables.find(({ name }) => name === variable);
  if (!chosen) return { ...whole, allLayers: whole.layers, curves: { ...whole, variable: null } };
  const layers = chosen.layers.map((name) => whole.layers.find((layer) => layer.name === name));
  const result = { ...whole, allLayers: whole.layers, layers, sensors: chosen.sensors };
  if (variable !== TRUE_COLOUR.name) return { ...result, curves: { ...result, variable } };
  const { curves } = narrowed(whole, whole.variables[0].name);
  return { ...result, layers: [{ ...TRUE_COLOUR, emptyMeans: "No data" }, ...layers], curves };
}

export function viewHash(view) {
  const fields = Object.entries(view).filter(([, value]) => value !== null);
  return `#${new URLSearchParams(fields)}`.replaceAll("%2C", ",");
}

/** `count` numbers that start with a latitude and a longitude, or null. */
export function place(text, count) {
  const numbers = (text ?? "")
    .trim()
    .split(/[\s,;]+/)
    .map((word) => Number(word || NaN));
  const isValid = numbers.length === count && numbers.every(Number.isFinite);
  return isValid && Math.abs(numbers[0]) <= 90 && Math.abs(numbers[1]) <= 360 ? numbers : null;
}
