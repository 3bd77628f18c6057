// Dates and numbers as people read them. A date is a "YYYY-MM-DD" string; a day is a count since 1970.

const DAY_MS = 86_400_000;
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const MONTHS_PER_TICK = [1, 2, 3, 4, 6, 12, 24, 60, 120];

export const dayOf = (date) => Date.parse(date) / DAY_MS;

let dateNames = {};
let yearEves = {};

/** For a result whose items are not days, such as "2021, season 2". Such an item's year has an eve, its day 0. */
export const nameDates = (result) => ({ dateNames, yearEves } = result);

export const dateText = (date) => dateNames[date] ?? calendarText(date);

function calendarText(date) {
  const [year, month, day] = date.split("-").map(Number);
  return `${day} ${MONTHS[month - 1]} ${year}`;
}

const laterBy = (date, days) => new Date((dayOf(date) + days) * DAY_MS).toISOString().slice(0, 10);

/** On the item of `date`, a layer of days of the year counts from the end of the year before. */
export const onDate = (layer, date) =>
  layer.isDayOfYear ? { ...layer, daysSince: yearEves[date] } : layer;

/** Ticks at the starts of months for days of the year, which count from `daysSince`. */
export const dayTicks = (low, high, daysSince, count) =>
  monthTicks(dayOf(daysSince) + low, dayOf(daysSince) + high, count).map(({ day, label }) => ({
    value: day - dayOf(daysSince),
    label,
  }));

/** Of `dates`, the one closest to `day`; the earlier of two. */
export const nearest = (dates, day) =>
  dates.reduce((best, date) => (Math.abs(dayOf(date) - day) < Math.abs(dayOf(best) - day) ? date : best), dates[0]);

export function gapText(days) {
  const count = Math.abs(days);
  return count ? `${count} day${count > 1 ? "s" : ""} ${days < 0 ? "earlier" : "later"}` : "the same day";
}

/** With as many decimals as tell apart a thousand steps of the layer's range, if it stores that many. */
export function valueText(value, { low, high, scale, unit, daysSince }) {
  if (daysSince) return calendarText(laterBy(daysSince, value));
  const decimals = Math.ceil(-Math.log10(Math.max(scale, (high - low) / 1000, 0.001)) - 1e-9);
  const digits = value.toFixed(Math.max(decimals, 0)).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
  return digits + (unit === "1" ? "" : ` ${unit}`);
}

export const sizeText = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);

/** At most about `count` round values from `low` to `high`, as {value, label}. */
export function valueTicks(low, high, count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= count);
  const ticks = [];
  for (let i = Math.ceil(low / step - 1e-9); i * step <= high + 1e-9; i++) {
    const value = Number((i * step).toPrecision(10));
    ticks.push({ value, label: String(value).replace("-", "−") });
  }
  return ticks;
}

/** At most about `count` starts of months between two days, as {day, label}. January shows its year. */
export function monthTicks(first, last, count) {
  const step = MONTHS_PER_TICK.find((months) => (last - first) / 30.5 / months <= count) ?? 240;
  const start = new Date(first * DAY_MS).getUTCFullYear() * 12;
  const ticks = [];
  for (let month = start - (start % step); ; month += step) {
    const day = Date.UTC(Math.floor(month / 12), month % 12) / DAY_MS;
    if (day > last) return ticks;
    if (day >= first) ticks.push({ day, label: month % 12 ? MONTHS[month % 12] : String(month / 12) });
  }
}
