// A pixel's curve: the estimate, its 90 % band, the observations, and a strip of what each date rests on.

import { svg } from "./elements.js";
import { dateText, dayOf, dayTicks, monthTicks, valueText, valueTicks } from "./format.js";

/** Standard deviations on each side of the estimate that hold 90 % of normal errors. */
export const BAND_WIDTH = 1.645;

const MARGIN = { left: 34, right: 8, top: 8, bottom: 32 };
const STRIP_HEIGHT = 6;

/**
 * Draw in `element`. `plot` has the `layer`; the `dates`, with the `values`, `spreads` and `classes` of each (null
 * for none); the `sensors`, each with its `points`; the radar's `passes`;
 * and the current `date`. `onDate` gets a date that is clicked.
 * Seasons (`isSeasons`) are no curve: each is a dot on a bar of its range.
 */
export function drawChart(element, plot, onDate) {
  const { layer, dates, values, spreads, sensors, date, isSeasons, yearEves } = plot;
  const { width, height } = element.getBoundingClientRect();
  const box = { left: MARGIN.left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
  const edge = (sign) =>
    values.map((value, i) => (value === null ? null : value + sign * BAND_WIDTH * (spreads[i] ?? 0)));
  const [lower, upper] = [edge(-1), edge(1)];
  const points = sensors.flatMap((sensor) => sensor.points);
  const days = isSeasons ? seasonDays(dates, yearEves) : dates.map(dayOf);
  const ends = isSeasons ? [dayOf(dates[0]), dayOf(yearEves[dates.at(-1)]) + 365] : points.map(([day]) => dayOf(day));
  const x = scale([...days, ...ends], 2, box.left + 5, box.right - 5);
  const y = scale(
    [...lower, ...upper, ...points.map(([, value]) => value)],
    (layer.high - layer.low) / 5,
    box.bottom - 7,
    box.top + 5,
  );

  const at = (series, i) => `${x(days[i])},${y(series[i])}`;
  const runs = unbrokenRuns(values, layer).flatMap((run) => (isSeasons ? run.map((i) => [i]) : [run]));
  const band = (run) => `M${[...run.map((i) => at(upper, i)), ...run.map((i) => at(lower, i)).reverse()].join("L")}Z`;
  const [now, current] = [x(days[dates.indexOf(date)]), values[dates.indexOf(date)]];
  element.classList.toggle("seasons", isSeasons);
  element.replaceChildren(
    ...axes(x, y, box, isSeasons, layer.isDayOfYear && yearEves[date]),
    ...strip(plot, days.map(x), box),
    ...passes(plot.passes, x, box),
    ...(layer.spread ? [svg("path", { class: "band", d: runs.map(band).join("") })] : []),
    svg("line", { class: "now", x1: now, x2: now, y1: box.top, y2: box.bottom }),
    // The closing "h0" gives a lone date a dot.
    svg("path", { class: "estimate", d: runs.map((run) => `M${run.map((i) => at(values, i)).join("L")}h0`).join("") }),
    ...[...sensors].reverse().flatMap((sensor) => observations(sensor, layer, x, y)),
    ...(current === null ? [] : [svg("circle", { class: "current", cx: now, cy: y(current), r: 4 })]),
  );
  element.setAttribute("aria-label", `${layer.title} from ${dateText(dates[0])} to ${dateText(dates.at(-1))}`);
  element.onclick = ({ clientX }) => {
    const gaps = days.map((day) => Math.abs(x(day) - (clientX - element.getBoundingClientRect().left)));
    onDate(dates[gaps.indexOf(Math.min(...gaps))]);
  };
}

/** Season n is filed under the n-th day of its year. This spreads a year's seasons evenly over the year. */
function seasonDays(dates, yearEves) {
  return dates.map((date) => {
    const year = dates.filter((other) => yearEves[other] === yearEves[date]);
    return dayOf(year[0]) + (365 * (year.indexOf(date) + 0.5)) / year.length;
  });
}

/** Maps the range of `values`, widened to `leastSpan` so that noise is not blown up, onto pixels. */
function scale(values, leastSpan, start, end) {
  const known = values.filter((value) => value !== null);
  const [least, most] = [Math.min(...known), Math.max(...known)];
  const spare = Math.max(leastSpan - (most - least), 0) / 2;
  const [low, high] = [least - spare, most + spare];
  const toPixel = (value) => Number((start + ((value - low) / (high - low)) * (end - start)).toFixed(1));
  return Object.assign(toPixel, { low, high });
}

/** The indices of each stretch of `values` without a null, and, for an angle, without a wrap round the circle. */
function unbrokenRuns(values, { ramp, low, high }) {
  const longestStep = ramp[0] === ramp.at(-1) ? (high - low) / 2 : Infinity;
  const runs = [[]];
  values.forEach((value, i) => {
    if (value === null || Math.abs(value - values[i - 1]) > longestStep) runs.push([]);
    if (value !== null) runs.at(-1).push(i);
  });
  return runs.filter((run) => run.length);
}

function axes(x, y, { left, right, bottom }, onlyYears, daysSince) {
  const monthly = (daysSince ? dayTicks(y.low, y.high, daysSince, 6) : [])
    .map((tick) => ({ ...tick, label: tick.label.replace(/\d{4}/, "Jan") }));
  const levels = (daysSince ? monthly : valueTicks(y.low, y.high, 6)).flatMap(({ value, label }) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, label),
  ]);
  const count = Math.min((right - left) / 48, onlyYears ? (x.high - x.low) / 300 : Infinity);
  const months = monthTicks(x.low, x.high, count).flatMap(({ day, label }) => [
    svg("line", { class: "axis", x1: x(day), x2: x(day), y1: bottom, y2: bottom + STRIP_HEIGHT + 8 }),
    svg("text", { x: x(day), y: bottom + STRIP_HEIGHT + 21, "text-anchor": "middle" }, label),
  ]);
  return [...levels, ...months, svg("line", { class: "axis", x1: left, x2: right, y1: bottom, y2: bottom })];
}

function strip({ dates, classes }, middles, box) {
  return classes.flatMap((category, i) => {
    if (!category) return [];
    const [from, to] = [middles[i - 1] ?? middles[i] - 6, middles[i + 1] ?? middles[i] + 6].map(
      (at) => (at + middles[i]) / 2,
    );
    const shape = { class: "class", x: from, width: to - from, y: box.bottom + 2, height: STRIP_HEIGHT };
    return svg(
      "rect",
      { ...shape, fill: `#${category.colour}` },
      svg("title", {}, `${dateText(dates[i])}: ${category.label}`),
    );
  });
}

/** A tick along the foot of the chart for each radar pass. Backscatter is in another unit, so it is only told. */
function passes(points, x, { bottom }) {
  return points
    .filter(([date]) => dayOf(date) >= x.low && dayOf(date) <= x.high)
    .map(([date, value]) => {
      const title = svg("title", {}, `Radar, ${dateText(date)}: ${value.toFixed(1).replace("-", "−")} dB`);
      return svg("path", { class: "radar", d: `M${x(dayOf(date))},${bottom}v-6` }, title);
    });
}

function observations({ name, label, points }, layer, x, y) {
  return points.map(([date, value]) => {
    const [cx, cy] = [x(dayOf(date)), y(value)];
    const title = svg("title", {}, `${label}, ${dateText(date)}: ${valueText(value, layer)}`);
    if (name === "fine") return svg("circle", { class: name, cx, cy, r: 3.2 }, title);
    return svg("path", { class: name, d: `M${cx},${cy - 4}l4,4l-4,4l-4,-4z` }, title);
  });
}
