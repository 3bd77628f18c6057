// The card of the picked pixel: its value on the date, its chart, its CSV, and a box to type a place into.

import { BAND_WIDTH, drawChart } from "./chart.js";
import { byId, html, swatch } from "./elements.js";
import { dateText, onDate, valueText } from "./format.js";
import { Follower, address, askJson } from "./server.js";
import { place } from "./view.js";

export class PixelCard {
  #change;
  #maps;
  #result;
  #view;
  /** The server's answer, with the pixel, the variable and the version of the result that it is for. */
  #loaded;
  #curves = new Follower((wanted) => this.#load(wanted));

  constructor(change, maps) {
    this.#change = change;
    this.#maps = maps;
    byId("coordinates").oninput = ({ target }) => target.setCustomValidity("");
    byId("place").onsubmit = (event) => {
      event.preventDefault();
      this.#goTo(byId("coordinates"));
    };
    new ResizeObserver(() => this.#draw()).observe(byId("pixel"));
  }

  describe(result) {
    this.#result = result.curves;
    const [corner, opposite] = [result.outline[0], result.outline[result.outline.length / 2]];
    byId("coordinates").placeholder = pointText(corner.map((degrees, i) => (degrees + opposite[i]) / 2));
  }

  async show(view) {
    this.#view = view;
    await this.#curves.follow({ pixel: view.pixel, version: this.#result.version, variable: this.#result.variable });
    this.#draw();
  }

  #goTo(input) {
    const point = place(plainDegrees(input.value), 2);
    if (!point) {
      input.setCustomValidity(`Write the latitude and then the longitude in degrees, as in ${input.placeholder}`);
      return input.reportValidity();
    }
    point[1] += 360 * Math.round((this.#result.outline[0][1] - point[1]) / 360); // The map may run past 180°.
    this.#change({ pixel: point });
    this.#maps.reveal(point);
  }

  async #load({ pixel, version, variable }) {
    const point = pixel && { latitude: pixel[0], longitude: pixel[1] };
    let curve;
    byId("pixel").setAttribute("aria-busy", true);
    try {
      curve = pixel && (await askJson(address("curve", { ...point, version, ...(variable && { variable }) })));
    } finally {
      this.#loaded = { pixel, curve, version, variable };
      this.#maps.mark(curve);
      byId("csv").href = address("curve.csv", point ?? {});
      byId("coordinates").value = pixel ? pointText(curve?.centre ?? pixel) : "";
      byId("coordinates").setCustomValidity("");
      this.#draw();
      byId("pixel").setAttribute("aria-busy", false);
    }
  }

  #draw() {
    if (!this.#loaded || ["version", "variable"].some((key) => this.#loaded[key] !== this.#result[key])) return;
    const { pixel, curve } = this.#loaded;
    const plot = curve && plotOf(curve, this.#result, this.#view);
    const hasValues = Boolean(plot?.values.some((value) => value !== null));
    byId("hint").hidden = hasValues;
    byId("curve").hidden = !hasValues;
    byId("csv").hidden = !curve;
    if (!hasValues) {
      byId("hint").textContent = hint(pixel, curve, this.#result);
      return;
    }
    byId("reading").replaceChildren(...reading(plot));
    byId("key").replaceChildren(...key(plot));
    drawChart(byId("chart"), plot, (date) => this.#change({ date }));
  }
}

function hint(pixel, curve, { layers }) {
  if (!pixel) return "Click anywhere on the map to see how that spot changes through time.";
  if (curve === undefined) return "This pixel could not be read.";
  if (!curve) return "That point lies outside the area.";
  if (layers[0].emptyMeans === "No change") return "This pixel has no change, is outside the area, or was never seen.";
  if (curve.values.count?.some((count) => count !== null)) return "No growing season was found at this pixel.";
  const isMasked = curve.values.quality?.some((code) => code !== null);
  if (isMasked) return "Neither sensor saw this pixel near any date.";
  return "This pixel is outside the area, or was never seen.";
}

/** The layer on the map if it makes a curve here, or else another. The observations are of the first layer alone. */
function plotOf({ values, observations, passes = [] }, { layers, dates, dateNames, yearEves, sensors }, view) {
  const mapped = layers.find(({ name }) => name === view.layer) ?? layers[0];
  const hasValues = ({ name, hasCurve }) => hasCurve && values[name].some((value) => value !== null);
  // A season that the series cuts off has no green-up, but has a peak.
  const layer = [mapped, ...layers.filter(({ isDayOfYear }) => isDayOfYear)].find(hasValues) ?? layers[0];
  const isToldAnyway = mapped === layer || mapped.name === layer.spread || mapped.categories.length;
  const classified = layers.find(({ categories }) => categories.length);
  return {
    layer,
    aside: isToldAnyway
      ? null
      : { layer: onDate(mapped, view.date), value: values[mapped.name][dates.indexOf(view.date)] },
    dates,
    dateNames,
    passes,
    date: view.date,
    isSeasons: dates[0] in yearEves,
    yearEves,
    isCutOff: (values.peak?.[dates.indexOf(view.date)] ?? null) !== null,
    values: values[layer.name],
    spreads: values[layer.spread] ?? [],
    classes: values[classified?.name]?.map((code) => classified.categories.find(({ value }) => value === code)) ?? [],
    sensors: layer === layers[0] ? sensors.map((sensor) => ({ ...sensor, points: observations[sensor.name] })) : [],
  };
}

function reading({ layer, aside, dates, dateNames, date, values, spreads, classes, isSeasons, isCutOff }) {
  const none = isCutOff ? "Cut off" : isSeasons ? layer.emptyMeans.split(",")[0] : "No value";
  const [value, spread, category] = [values, spreads, classes].map((series) => series[dates.indexOf(date)]);
  const parts = [
    html("b", {}, value === null ? none : valueText(value, onDate(layer, date))),
    spread && html("span", { class: "margin" }, `± ${valueText(BAND_WIDTH * spread, layer)}`),
    html("span", {}, `${layer.label} ${date in dateNames ? "in" : "on"} ${dateText(date)}`),
    category && html("span", { class: "rests-on" }, swatch("", category.colour), category.description),
    aside && html("span", { class: "aside" }, asideText(aside)),
  ];
  return parts.filter(Boolean);
}

const asideText = ({ layer, value }) =>
  value === null ? layer.emptyMeans : `${layer.label}: ${valueText(value, layer)}`;

function key({ layer, sensors, passes }) {
  const marks = [
    ["estimate", sensors.length ? "Fused" : layer.label],
    ...(layer.spread ? [["band", "90% range"]] : []),
    ...sensors.map(({ name, label }) => [name, label]),
    ...(passes.length ? [["radar", "Radar pass"]] : []),
  ];
  return marks.map(([kind, label]) => html("li", {}, swatch(kind), label));
}

const pointText = ([latitude, longitude]) => `${latitude.toFixed(5)}, ${(((longitude + 540) % 360) - 180).toFixed(5)}`;

/** Degrees as people paste them: with a typeset minus, degree signs, hemispheres or decimal commas. */
function plainDegrees(text) {
  const signed = text.replaceAll("−", "-").replace(/[°()]/g, "");
  const pointed = /^\s*-?\d+,\d+[^.\d]+\d+,\d+[^.\d]*$/.test(signed) ? signed.replace(/(\d),(\d)/g, "$1.$2") : signed;
  const [, latitude, north, longitude, east] =
    pointed.match(/^\s*([\d.]+)\s*([NS])[\s,;]*([\d.]+)\s*([EW])\s*$/i) ?? [];
  return latitude ? `${/s/i.test(north) ? -latitude : latitude} ${/w/i.test(east) ? -longitude : longitude}` : pointed;
}
