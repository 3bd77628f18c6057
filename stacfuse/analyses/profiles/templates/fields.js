"use strict";
// Names reach the page only as text nodes. Values are in thousandths, and dates in days since 1970.
const { days, passes, limits, fields } = JSON.parse(document.getElementById("data").textContent);
const [search, count, cards, more] = ["search", "count", "cards", "more"].map((id) => document.getElementById(id));
const CARDS_AT_ONCE = 24;
const INTERVAL_90 = 1.645;
const DAY = 86400000;
const PLOT = { width: 400, height: 180, left: 28, right: 392, top: 8, bottom: 160 };

const power = 10 ** Math.floor(Math.log10(Math.max(1000 * (limits[1] - limits[0]), 10) / 6));
const gridStep = power * [1, 2, 5, 10].find((factor) => 1000 * (limits[1] - limits[0]) <= 6 * factor * power);
const lowest = gridStep * Math.floor((1000 * limits[0]) / gridStep + 0.2);
const highest = gridStep * Math.ceil((1000 * limits[1]) / gridStep + 0.01);
const x = (day) => PLOT.left + ((PLOT.right - PLOT.left) * (day - days[0])) / (days.at(-1) - days[0] || 1);
const y = (value) => {
  const share = Math.min(Math.max((value - lowest) / (highest - lowest), 0), 1);
  return PLOT.bottom - (PLOT.bottom - PLOT.top) * share;
};
const date = (day) => (day === null ? "–" : new Date(day * DAY).toISOString().slice(0, 10));
const number = (value, decimals) => (value === null ? "–" : (value / 1000).toFixed(decimals).replace(/^-(?=[0.]*$)/, ""));

function html(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function* axes() {
  for (let value = lowest; value <= highest; value += gridStep) {
    yield svg("line", { class: "grid", x1: PLOT.left, x2: PLOT.right, y1: y(value), y2: y(value) });
    yield svg("text", { x: PLOT.left - 4, y: y(value) + 4, "text-anchor": "end" }, number(value, Math.max(3 - Math.floor(Math.log10(gridStep)), 0)));
  }
  const months = (days.at(-1) - days[0]) / 30.4;
  const step = [1, 2, 3, 6, 12, 24, 60].find((choice) => months / choice <= 8) ?? 120;
  const year = new Date(days[0] * DAY).getUTCFullYear();
  for (let month = 0; Date.UTC(year, month) <= days.at(-1) * DAY; month += step) {
    const first = new Date(Date.UTC(year, month));
    if (first / DAY < days[0]) continue;
    const label = first.toLocaleString("en", { timeZone: "UTC", ...(month % 12 ? { month: "short" } : { year: "numeric" }) });
    yield svg("text", { x: x(first / DAY), y: PLOT.height - 5, "text-anchor": "middle" }, label);
  }
}

function plot(field, caption) {
  const known = [...days.keys()].filter((i) => field.mean[i] !== null);
  // The curve breaks off at dates that have no value.
  const runs = [];
  for (const i of known) {
    if (runs.at(-1)?.at(-1) === i - 1) runs.at(-1).push(i);
    else runs.push([i]);
  }
  const edge = (run, side) => run.map((i) => `${x(days[i])},${y(field.mean[i] + side * (field.uncertainty[i] ?? 0))}`);
  const seasons = field.seasons.map(([start, , end]) => {
    const [left, right] = [x(start ?? days[0]), x(end ?? days.at(-1))];
    return svg("rect", { class: "season", x: left, width: right - left, y: PLOT.top, height: PLOT.bottom - PLOT.top });
  });
  const usual = known.filter((i) => field.normal && field.normal[i] !== null);
  const normal = (side) => usual.map((i) => `${x(days[i])},${y(field.normal[i] + side * field.normal_sd[i])}`);
  const seen = [...passes.keys()].filter((i) => field.seen[i] !== null);
  const pointer = svg("line", { class: "pointer", y1: PLOT.top, y2: PLOT.bottom, visibility: "hidden" });
  const figure = svg(
    "svg",
    { viewBox: `0 0 ${PLOT.width} ${PLOT.height}`, role: "img", "aria-label": `The curve of ${field.name}` },
    ...seasons,
    ...axes(),
    svg("polygon", { class: "normal", points: [...normal(INTERVAL_90), ...normal(-INTERVAL_90).reverse()].join(" ") }),
    ...runs.flatMap((run) => [
      svg("polygon", { class: "band", points: [...edge(run, INTERVAL_90), ...edge(run, -INTERVAL_90).reverse()].join(" ") }),
      svg("polyline", { class: "curve", points: [edge(run, 0)[0], ...edge(run, 0)].join(" ") }),
    ]),
    ...seen.map((i) => svg("circle", { class: "seen", cx: x(passes[i]), cy: y(field.seen[i]), r: 2 })),
    pointer,
  );
  const resting = caption.textContent;
  figure.onpointermove = figure.onpointerdown = (event) => {
    const box = figure.getBoundingClientRect();
    const away = (i) => Math.abs(x(days[i]) - ((event.clientX - box.left) * PLOT.width) / box.width);
    const i = known.reduce((best, next) => (away(next) < away(best) ? next : best));
    const interval = field.uncertainty[i] === null ? "" : ` ± ${number(INTERVAL_90 * field.uncertainty[i], 3)}`;
    caption.textContent = `${date(days[i])}: ${number(field.mean[i], 3)}${interval}`;
    pointer.setAttribute("transform", `translate(${x(days[i])})`);
    pointer.setAttribute("visibility", "visible");
  };
  figure.onmouseleave = () => {
    caption.textContent = resting;
    pointer.setAttribute("visibility", "hidden");
  };
  return figure;
}

function seasonTable(seasons) {
  if (!seasons.length) return html("p", "note", "No season was found.");
  const row = (tag, cells) => html("tr", "", ...cells.map((cell) => html(tag, "", cell)));
  const hasBlackout = seasons.some((one) => one[5] > 0);
  const cells = (one) => [...one.slice(0, 3).map(date), number(one[3], 2), number(one[4], 0)];
  const rows = seasons.map((one) => row("td", hasBlackout ? [...cells(one), `${one[5]} days`] : cells(one)));
  const header = row("th", ["Green-up", "Peak", "Senescence", "Amplitude", "Integral", ...(hasBlackout ? ["Unseen"] : [])]);
  return html("div", "scroll", html("table", "", header, ...rows));
}

function card(field) {
  const title = html("h3", "", field.name);
  if (field.mean.every((value) => value === null)) return html("article", "", title, html("p", "note", field.status));
  const caption = html("p", "note", `${field.hectares} ha${field.status === "ok" ? "" : `, ${field.status}`}`);
  const lags = field.lags.map(([name, lag, r, isClear]) =>
    html("p", "note", `${name}: lag ${lag} days, r = ${number(1000 * r, 2)}${isClear ? "" : " (could be chance)"}`),
  );
  const [month, season, year, analogues] = (field.standing ?? []).map((z) => number(z, 1));
  const standing = field.standing ? [html("p", "note", `Deviations from normal: ${month} last month, ${season} last season, ${year} last year; from seasons of the same shape: ${analogues}`)] : [];
  return html("article", "", title, caption, plot(field, caption), ...standing, seasonTable(field.seasons), ...lags);
}

function showMore() {
  const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
  const wanted = plain(search.value);
  // The exact name comes first, then a whole word of a name or an exact attribute, and then any other match.
  const rank = (field) => {
    const [name, ...attributes] = [field.name, ...field.attributes].map(plain);
    const isWord = name.split(/[^\p{L}\p{N}]+/u).includes(wanted);
    const tests = [!wanted || name === wanted, isWord, attributes.includes(wanted), name.includes(wanted)];
    return [...tests, attributes.some((text) => text.includes(wanted))].indexOf(true);
  };
  const ranked = fields.map((field) => [rank(field), field]).filter(([place]) => place >= 0);
  const matching = ranked.sort(([one], [other]) => one - other).map(([, field]) => field);
  cards.append(...matching.slice(cards.children.length, cards.children.length + CARDS_AT_ONCE).map(card));
  count.textContent = `Showing ${cards.children.length} of ${matching.length}`;
  more.hidden = cards.children.length === matching.length;
}

search.oninput = () => {
  cards.replaceChildren();
  showMore();
};
more.onclick = showMore;
showMore();
