// The card of the date: its files, STAC metadata and provenance, all read from the catalog as any client would.

import { byId, html } from "./elements.js";
import { dateText, sizeText } from "./format.js";
import { Follower, address, askJson } from "./server.js";

const FORMATS = { tif: "GeoTIFF", png: "PNG", json: "JSON", parquet: "GeoParquet" };
const LISTS = { inputs: "Input images", skipped: "Skipped as unreadable", holes: "Periods with no input" };
const MOST_LISTED = 500;

export class DetailsCard {
  #result;
  #date;
  #block = 0;
  #origin;
  #items = new Follower((wanted) => this.#loadItem(wanted));
  #provenance = new Follower((url) => showProvenance(url));
  #collection = new Follower(() => showCollection());

  constructor(change) {
    byId("origin").ontoggle = () => change({});
    byId("block").onchange = ({ target }) => {
      this.#block = target.selectedIndex;
      change({});
    };
  }

  describe(result) {
    this.#result = result;
  }

  async show({ date }) {
    const { version } = this.#result;
    this.#date = date;
    await Promise.all([this.#items.follow({ date, version, block: this.#block }), this.#collection.follow(version)]);
    // A long run's record is large, so it waits until it is asked for.
    if (byId("origin").open && date === this.#date) await this.#provenance.follow(this.#origin);
  }

  async #loadItem({ date, version, block }) {
    const { allLayers: layers, provisional } = this.#result;
    const blocks = await askJson(address("items", { date, version }));
    const chosen = blocks[block] ?? blocks[0];
    const url = new URL(chosen.key, document.baseURI);
    const item = await askJson(url);
    const { renders, ...properties } = item.properties;
    this.#origin = new URL(item.links.find(({ rel }) => rel === "derived_from").href, url).href;

    byId("details-heading").textContent = `Files for ${dateText(date)}`;
    byId("provisional").hidden = !provisional.includes(date);
    byId("block").replaceChildren(...blocks.map(({ id }) => html("option", {}, `Block ${id.split("_").at(-1)}`)));
    Object.assign(byId("block"), { hidden: blocks.length < 2, selectedIndex: blocks.indexOf(chosen) });
    const labelled = ([name, asset]) => fileEntry(asset, url, fileLabel(layers, name));
    byId("files").replaceChildren(...Object.entries(item.assets).map(labelled));
    byId("metadata").replaceChildren(
      facts({ id: item.id, collection: item.collection, bbox: item.bbox, ...properties }),
      link(url, "The whole item as JSON"),
    );
  }
}

async function showProvenance(url) {
  const record = await askJson(url);
  const isList = (name) => name in LISTS && Array.isArray(record[name]);
  // The products' decoding rules and the libraries' versions would bury the rest; they are in the JSON.
  const settings = Object.entries(record)
    .filter(([name]) => !isList(name) && !["products", "libraries"].includes(name));
  const lists = Object.keys(LISTS).filter((name) => isList(name) && record[name].length);
  byId("provenance").replaceChildren(
    facts(Object.fromEntries(settings)),
    ...lists.flatMap((name) => [html("h3", {}, `${LISTS[name]} (${record[name].length})`), inputList(record[name])]),
    link(url, "The whole record as JSON"),
  );
}

async function showCollection() {
  const url = new URL("collection.json", document.baseURI);
  const { cube, thumbnail, ...files } = (await askJson(url)).assets;
  byId("whole").replaceChildren(
    html("p", {}, `${cube.title}, for xarray: `, html("code", {}, new URL(cube.href, url).href)),
    html(
      "ul",
      { class: "files" },
      Object.values(files).map((asset) => fileEntry(asset, url)),
    ),
  );
}

/** Where several layers have one label, as the variables' uncertainties do, their names tell them apart. */
function fileLabel(layers, name) {
  const label = layers.find((layer) => layer.name === name)?.label;
  return layers.filter((layer) => layer.label === label).length > 1 ? name : label;
}

function fileEntry(asset, base, label = asset.title) {
  const about = `${FORMATS[asset.href.split(".").at(-1)] ?? ""} ${sizeText(asset["file:size"])}`;
  return html(
    "li",
    {},
    link(new URL(asset.href, base), label, { download: "", title: asset.title }),
    html("span", {}, about),
  );
}

/** Only this server's files become links, whatever a catalog says. */
function link(url, text, attributes = {}) {
  return new URL(url).origin === location.origin
    ? html("a", { href: url, ...attributes }, text)
    : html("span", {}, text);
}

function inputList(entries) {
  const line = ({ id, product, start, end, reason }) =>
    html(
      "li",
      {},
      html("span", {}, start === end ? start : `${start} to ${end}`),
      id ?? product,
      reason && `: ${reason}`,
    );
  const rest = entries.length > MOST_LISTED && html("li", {}, `and ${entries.length - MOST_LISTED} more`);
  return html("ul", { class: "inputs", tabindex: 0 }, entries.slice(0, MOST_LISTED).map(line), rest);
}

function facts(record) {
  const row = ([name, value]) => [html("dt", {}, name), html("dd", {}, inWords(value))];
  return html("dl", {}, Object.entries(record).flatMap(row));
}

function inWords(value) {
  if (value === null || typeof value !== "object") return String(value ?? "none");
  if (Array.isArray(value)) return value.map(inWords).join(", ") || "none";
  return (
    Object.entries(value)
      .map(([name, inner]) => `${name}: ${inWords(inner)}`)
      .join("\n") || "none"
  );
}
