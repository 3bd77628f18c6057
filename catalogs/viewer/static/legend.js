// What a layer's colours mean.

import { html, swatch } from "./elements.js";
import { dayTicks, valueText, valueTicks } from "./format.js";

export function legend(layer, emptyMeans) {
  const empty = html("li", {}, swatch("empty"), emptyMeans);
  if (layer.categories.length || !layer.ramp) {
    const entry = ({ label, description, colour }) => html("li", { title: description }, swatch("", colour), label);
    return [html("ul", { class: "key" }, layer.categories.map(entry), empty)];
  }
  const { low, high, ramp } = layer;
  const colours = { background: `linear-gradient(to right, ${ramp.map((colour) => `#${colour}`)})` };
  const tick = ({ value, label }) =>
    html("span", { style: { left: `${(100 * (value - low)) / (high - low)}%` } }, label);
  const range = `from ${valueText(low, layer)} to ${valueText(high, layer)}`;
  const about = { class: "ramp", role: "img", "aria-label": `Colours for ${layer.title}, ${range}` };
  return [
    html("div", about, html("div", { style: colours }), ticksOf(layer).map(tick)),
    html("ul", { class: "key" }, empty),
  ];
}

function ticksOf({ low, high, unit, daysSince }) {
  if (daysSince) return dayTicks(low, high, daysSince, 6);
  const ticks = valueTicks(low, high, 7);
  if (unit !== "1") ticks.at(-1).label += ` ${unit}`;
  return ticks;
}
