// The result and one of its inputs, side by side and moving together, with the controls above them.

import { byId, choices, html } from "./elements.js";
import { dateText, dayOf, gapText, nearest, onDate } from "./format.js";
import * as L from "./leaflet.js";
import { Pane } from "./pane.js";

const OPACITY_OVER_STREETS = 70;
const ZOOM_OUT_BEYOND_THE_AREA = 4;
// The inputs have no overviews, so all of a country would be gigabytes.
const MOST_CHUNKS = 400;

export class Maps {
  #change;
  #result;
  #main;
  #side;
  #panes;
  #checkLayer;
  #checkBeside;
  #isPlacing = false;
  /** What the maps were last fitted to: the view's `map`, and the room that they had. */
  #placed;

  constructor(change) {
    this.#change = change;
    const pick = ({ lat, lng }) => change({ pixel: [round(lat, 6), round(lng, 6)] });
    this.#panes = [byId("main-pane"), byId("side-pane")].map((figure) => new Pane(figure, pick));
    [this.#main, this.#side] = this.#panes;
    for (const { map } of this.#panes) map.on("move", () => this.#moved(map));
    this.#addControls(this.#main.map);
    byId("basemap").onchange = ({ target }) => change({ basemap: target.checked ? OPACITY_OVER_STREETS : null });
    byId("opacity").oninput = ({ target }) => change({ basemap: target.valueAsNumber });
    new ResizeObserver(() => this.#result && change({})).observe(this.#main.map.getContainer());
  }

  describe(result) {
    this.#result = result;
    this.#placed = undefined;
    const sensors = result.sensors.filter((sensor) => sensor.dates.length).reverse();
    const besides = [...sensors, { name: "none", label: "Nothing" }];
    this.#checkLayer = choices(byId("layers"), result.layers, (layer) => this.#change({ layer }));
    this.#checkBeside = choices(byId("beside"), besides, (beside) => this.#change({ beside }));
    byId("comparison").hidden = !sensors.length;
    for (const pane of this.#panes) pane.setOutline(result.outline);
  }

  show(view) {
    const { layers, sensors, version } = this.#result;
    const layer = layers.find(({ name }) => name === view.layer);
    const sensor = sensors.find(({ name }) => name === view.beside);
    this.#checkLayer(view.layer);
    this.#checkBeside(view.beside);
    byId("side-pane").hidden = !sensor;
    byId("basemap").checked = view.basemap !== null;
    Object.assign(byId("opacity"), { hidden: view.basemap === null, value: view.basemap });
    this.#place(view.map);
    for (const pane of this.#panes) pane.setBasemap(view.basemap);

    const main = this.#main.show({
      query: { layer: layer.name, date: view.date, version },
      name: sensors.length && layer === layers[0] ? `Fused ${layer.label}` : layer.label,
      note: dateText(view.date) + (layer.title === layer.label ? "" : ` · ${layer.title}`),
      colours: onDate(layer, view.date),
      emptyMeans: layer.emptyMeans,
    });
    return Promise.all([main, sensor && this.#showInput(sensor, dayOf(view.date))]);
  }

  mark(curve) {
    for (const pane of this.#panes) pane.mark(curve);
  }

  /** Bring a point of the area into sight, if it is not. */
  reveal(point) {
    const { map, area } = this.#main;
    if (area.contains(point) && !map.getBounds().contains(point)) map.panTo(point, { animate: false });
  }

  #showInput(sensor, day) {
    const { layers, version } = this.#result;
    const date = nearest(sensor.dates, day);
    return this.#side.show({
      query: { layer: sensor.path, date, version, most_chunks: MOST_CHUNKS },
      name: `${sensor.label} ${layers[0].label}`,
      note: `${sensor.name === "coarse" ? "around " : ""}${dateText(date)}, ${gapText(dayOf(date) - day)}`,
      colours: layers[0],
      emptyMeans: "Cloud or gap",
    });
  }

  #place(place) {
    const placed = this.#placement(place);
    if (placed === this.#placed) return;
    this.#placed = placed;
    const { map, area } = this.#main;
    this.#quietly(() => {
      for (const pane of this.#panes) {
        pane.map.options.minZoom = 0;
        if (pane.map.getZoom() === undefined) pane.map.setView(area.getCenter(), 0);
        pane.map.invalidateSize({ animate: false });
      }
      const whole = map.getBoundsZoom(area, false, L.point(8, 8));
      const [latitude, longitude, zoom] = place ?? [...middle(map, area), whole];
      for (const pane of this.#panes) {
        pane.map.options.minZoom = Math.max(whole - ZOOM_OUT_BEYOND_THE_AREA, 0);
        pane.map.setView([latitude, longitude], zoom, { reset: true });
      }
    });
  }

  #placement(place) {
    const { clientWidth, clientHeight } = this.#main.map.getContainer();
    return String([place, clientWidth, clientHeight, byId("side-pane").hidden]);
  }

  #moved(leader) {
    if (this.#isPlacing) return;
    const [centre, zoom] = [leader.getCenter(), leader.getZoom()];
    const other = this.#panes.find(({ map }) => map !== leader).map;
    this.#quietly(() => other.setView(centre, zoom, { animate: false }));
    const place = [round(centre.lat, 6), round(centre.lng, 6), round(zoom, 2)];
    this.#placed = this.#placement(place);
    this.#change({ map: place });
  }

  /** Move maps without taking that for the user's doing. */
  #quietly(move) {
    this.#isPlacing = true;
    try {
      move();
    } finally {
      this.#isPlacing = false;
    }
  }

  #addControls(map) {
    const zoom = L.control.zoom().addTo(map);
    const label = "Show the whole area";
    const whole = html("a", { href: "#", role: "button", class: "whole-area", title: label, "aria-label": label });
    L.DomEvent.disableClickPropagation(whole).on(whole, "click", (event) => {
      L.DomEvent.stop(event);
      this.#change({ map: null });
    });
    zoom.getContainer().append(whole);
    L.control.scale({ imperial: false }).addTo(map);
  }
}

const round = (value, decimals) => Number(value.toFixed(decimals));

/** The middle of `area` as it is drawn, which Mercator puts a little poleward of its middle latitude. */
function middle(map, area) {
  const { lat, lng } = map.unproject(
    map.project(area.getNorthWest()).add(map.project(area.getSouthEast())).divideBy(2),
  );
  return [lat, lng];
}
