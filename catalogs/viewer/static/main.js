// Holds the view. Each part of the page is told of the result (`describe`) and of every change of view (`show`).

import { DetailsCard } from "./details.js";
import { byId, html } from "./elements.js";
import { nameDates } from "./format.js";
import { Maps } from "./maps.js";
import { PixelCard } from "./pixel.js";
import { Outdated, ask, askJson } from "./server.js";
import { Timeline } from "./timeline.js";
import { narrowed, readView, viewHash } from "./view.js";

const CHECK_EVERY_MS = 5000;
const ADDRESS_DELAY_MS = 350; // Safari refuses more than 100 changes of address in 30 seconds.

let result;
let view;
/** The version of the result and the variable that the parts were last told of. */
let described;
let addressTimer;
let hasFailed = false;
/** Why the last check of the server failed. It stands until a check succeeds, though the page redraws from memory. */
let outage;

const maps = new Maps(change);
const timeline = new Timeline(change);
const parts = [maps, timeline, new PixelCard(change, maps), new DetailsCard(change)];

/** Resolves once the whole page shows the changed view, or has said why it cannot. */
async function change(changes) {
  if (!result) return;
  const changed = (view = { ...view, ...changes });
  if (described !== (described = `${result.version} ${view.variable}`)) {
    byId("variable").value = view.variable;
    for (const part of parts) part.describe(narrowed(result, view.variable));
  }
  addressTimer ??= setTimeout(writeAddress, ADDRESS_DELAY_MS);
  document.body.dataset.state = "loading";
  const outcomes = await Promise.allSettled(parts.map((part) => part.show(changed)));
  if (view !== changed) return;
  const failure = outcomes.find(({ status }) => status === "rejected")?.reason;
  if (failure instanceof Outdated) return refresh();
  report(failure ?? outage);
}

function writeAddress() {
  addressTimer = undefined;
  history.replaceState(null, "", viewHash(view));
}

function report(failure) {
  hasFailed = Boolean(failure);
  if (hasFailed) timeline.stop();
  Object.assign(byId("notice"), { hidden: !hasFailed, textContent: failure?.message ?? "" });
  document.body.dataset.state = hasFailed ? "failed" : "ready";
}

/** Take up the result if it is new or has been updated, and try again whatever had failed. */
async function refresh() {
  try {
    const version = await (await ask("viewer/version")).text();
    outage = undefined;
    if (version !== result?.version) {
      result = await askJson("viewer/result");
      nameDates(result);
      document.title = `${result.title} · stacfuse`;
      byId("title").textContent = result.title;
      byId("description").textContent = result.description;
      const options = result.variables.map(({ name, label }) => html("option", { value: name }, label));
      byId("variable").replaceChildren(...options);
      byId("variable").hidden = !result.variables.length;
      await change(readView(view ? viewHash(view) : location.hash, result));
    } else if (hasFailed) {
      await change({});
    }
  } catch (failure) {
    report((outage = failure));
  }
}

// The uncertainty of one variable gives way to that of the other, and a layer that they share stays.
byId("variable").onchange = ({ target: { value } }) => {
  const layer = view.layer.endsWith("_sd") ? `${value}_sd` : view.layer;
  const beside = narrowed(result, view.variable).sensors.some(({ dates }) => dates.length) ? view.beside : null;
  change(readView(viewHash({ ...view, variable: value, layer, beside }), result));
};
addEventListener("hashchange", () => result && change(readView(location.hash, result)));
setInterval(() => document.hidden || refresh(), CHECK_EVERY_MS);
refresh();
