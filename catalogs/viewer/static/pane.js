// One map with its caption and legend. It shows one image, drawn by the server for just what is in sight.

import { html } from "./elements.js";
import * as L from "./leaflet.js";
import { legend } from "./legend.js";
import { Follower, address, ask } from "./server.js";

const STREET_MAP = "https://tile.openstreetmap.org/{z}/{x}/{y}.png";
const CREDIT = '© <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a> contributors';
const LARGEST_IMAGE = 4096;
const MERCATOR = L.CRS.EPSG3857;

export class Pane {
  #figure;
  #images = new Follower((wanted) => this.#load(wanted));
  #overlay;
  #ground = L.polygon([], { pane: "ground", className: "ground", interactive: false });
  #streets = L.tileLayer(STREET_MAP, { attribution: CREDIT, maxZoom: 19 });
  #marks = L.layerGroup();

  constructor(figure, onPick) {
    this.#figure = figure;
    const element = figure.querySelector(".map");
    // Unanimated zooms keep two maps in step.
    this.map = L.map(element, {
      zoomSnap: 0,
      zoomAnimation: false,
      zoomControl: false,
      maxZoom: 19,
      trackResize: false,
    });
    this.map.attributionControl.setPrefix(false);
    this.map.createPane("ground");
    this.map.createPane("image");
    this.map.on("click", (event) => onPick(event.latlng));
    element.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && event.target === element) onPick(this.map.getCenter());
    });
    // Leaflet focuses the map on a click too, so :focus-visible cannot tell who needs the cross-hair.
    element.addEventListener("keyup", () => element.classList.add("by-keyboard"));
    element.addEventListener("pointerdown", () => element.classList.remove("by-keyboard"));
    this.#ground.addTo(this.map);
    this.#marks.addTo(this.map);
  }

  get area() {
    return this.#ground.getBounds();
  }

  setOutline(outline) {
    this.#ground.setLatLngs(outline);
  }

  /** `opacity` is that of the image over the street map, in per cent, or null for no street map. */
  setBasemap(opacity) {
    this.map[opacity === null ? "removeLayer" : "addLayer"](this.#streets);
    this.map.getPane("image").style.opacity = (opacity ?? 100) / 100;
    this.#figure.classList.toggle("over-streets", opacity !== null);
  }

  mark(curve) {
    this.#marks.clearLayers();
    if (!curve) return;
    this.#marks.addLayer(L.polygon(curve.corners, { className: "picked", interactive: false }));
    const icon = L.divIcon({ className: "ring", iconSize: 22 });
    this.#marks.addLayer(L.marker(curve.centre, { icon, interactive: false, keyboard: false }));
  }

  /** `picture` has the server's `query`, and the `name`, `note`, `colours` and `emptyMeans` that go with it. */
  show(picture) {
    return this.#images.follow({ ...picture, frame: this.#frame() });
  }

  /** The caption changes with the image, never ahead of it; and a failure leaves no other date's image behind. */
  async #load({ query, name, note, colours, emptyMeans, frame }) {
    let overlay;
    this.#figure.setAttribute("aria-busy", true);
    try {
      overlay = frame && (await fetchOverlay(query, frame));
      if (frame && !overlay) [note, emptyMeans] = ["Zoom in to see it", "Not drawn"];
    } finally {
      this.#overlay?.remove();
      this.#overlay = overlay?.addTo(this.map);
      const caption = [html("b", {}, name), html("span", { title: note }, note)];
      this.#figure.querySelector("figcaption").replaceChildren(...caption);
      this.#figure.querySelector(".legend").replaceChildren(...legend(colours, emptyMeans));
      this.#figure.setAttribute("aria-busy", false);
    }
  }

  /** The part of the area that is in sight, on whole screen pixels; null if there is none. */
  #frame() {
    const { map, area } = this;
    const sight = map.getPixelBounds();
    const [first, last] = [map.project(area.getNorthWest()).floor(), map.project(area.getSouthEast()).ceil()];
    const start = L.point(Math.max(first.x, sight.min.x), Math.max(first.y, sight.min.y));
    const end = L.point(Math.min(last.x, sight.max.x), Math.min(last.y, sight.max.y));
    const size = end.subtract(start);
    if (size.x < 1 || size.y < 1) return null;
    const density = Math.min(devicePixelRatio, 2, LARGEST_IMAGE / size.x, LARGEST_IMAGE / size.y);
    const [{ x: left, y: top }, { x: right, y: bottom }] = [start, end].map((at) =>
      MERCATOR.project(map.unproject(at)),
    );
    const [width, height] = [size.x, size.y].map((length) => Math.max(Math.round(length * density), 1));
    return { left, bottom, right, top, width, height };
  }
}

async function fetchOverlay(query, frame) {
  const response = await ask(address("image.png", { ...query, ...frame }));
  if (response.status === 204) return null;
  const image = html("img", { src: URL.createObjectURL(await response.blob()), alt: "" });
  await image.decode().finally(() => URL.revokeObjectURL(image.src));
  const corners = [L.point(frame.left, frame.top), L.point(frame.right, frame.bottom)];
  return L.imageOverlay(
    image,
    corners.map((corner) => MERCATOR.unproject(corner)),
    { pane: "image" },
  );
}
