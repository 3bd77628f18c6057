// The date slider, its scale, and playing through the dates.

import { byId, html } from "./elements.js";
import { dateText, dayOf, monthTicks } from "./format.js";

const FRAME_MS = 450;
const TICK_PIXELS = 55;

export class Timeline {
  #change;
  #result;
  #index = 0;
  /** Stands for the current run of the player; undefined while it is stopped. */
  #playing;

  constructor(change) {
    this.#change = change;
    const jump = (index) => {
      this.stop();
      this.#go(index);
    };
    byId("slider").oninput = ({ target }) => jump(target.valueAsNumber);
    byId("earlier").onclick = () => jump(this.#index - 1);
    byId("later").onclick = () => jump(this.#index + 1);
    byId("play").onclick = () => this.#toggle();
    document.addEventListener("keydown", (event) => {
      if (event.target.matches("#coordinates, select") || event.ctrlKey || event.metaKey) return;
      if (event.key === ",") jump(this.#index - 1);
      if (event.key === ".") jump(this.#index + 1);
      if (event.key === " " && event.target.matches("body, #slider, .map, [type=radio]")) {
        event.preventDefault();
        this.#toggle();
      }
    });
    // A control that was clicked would keep the focus, and take Space for itself. A key's click has no `detail`.
    document.addEventListener("click", ({ detail }) => {
      if (detail) setTimeout(() => document.querySelector(":is(button, a, summary, [type=checkbox]):focus")?.blur());
    });
    new ResizeObserver(() => this.#result && this.#drawScale()).observe(byId("slider"));
  }

  describe(result) {
    this.#result = result;
    byId("slider").max = result.dates.length - 1;
    for (const id of ["slider", "earlier", "play", "later"]) byId(id).disabled = result.dates.length < 2;
    this.#drawScale();
  }

  show({ date }) {
    this.#index = this.#result.dates.indexOf(date);
    byId("slider").value = this.#index;
    byId("slider").setAttribute("aria-valuetext", dateText(date));
    Object.assign(byId("date"), { dateTime: date, textContent: dateText(date) });
  }

  stop() {
    this.#playing = undefined;
    byId("play").setAttribute("aria-label", "Play");
  }

  #go(index) {
    const date = this.#result.dates[index];
    return date && this.#change({ date });
  }

  /** Each date waits for its images, so a slow store plays slowly rather than skipping. */
  async #toggle() {
    if (this.#playing) return this.stop();
    const run = (this.#playing = Symbol());
    byId("play").setAttribute("aria-label", "Pause");
    while (this.#playing === run) {
      const pause = new Promise((resume) => setTimeout(resume, FRAME_MS));
      await Promise.all([this.#go((this.#index + 1) % this.#result.dates.length), pause]);
    }
  }

  #drawScale() {
    const days = this.#result.dates.map(dayOf);
    const [first, last] = [days[0], days.at(-1)];
    // The slider gives each date the same room, however far apart they are.
    const position = (day) => {
      const next = Math.max(
        days.findIndex((other) => other >= day),
        1,
      );
      return { left: `${(100 * (next - (days[next] - day) / (days[next] - days[next - 1]))) / (days.length - 1)}%` };
    };
    const room = byId("slider").clientWidth / TICK_PIXELS;
    const { dates, yearEves } = this.#result;
    const yearStarts = dates.filter((date) => dayOf(date) === dayOf(yearEves[date]) + 1);
    const years = yearStarts.filter((_, i) => i % Math.ceil(yearStarts.length / room) === 0);
    const ticks = years.length
      ? years.map((date) => ({ day: dayOf(date), label: date.slice(0, 4) }))
      : monthTicks(first, last, room);
    const months = first < last ? ticks : [];
    byId("ticks").replaceChildren(...months.map(({ day, label }) => html("span", { style: position(day) }, label)));
  }
}
