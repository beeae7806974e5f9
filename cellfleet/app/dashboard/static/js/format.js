// Numbers and times as people read them. Each gives null for null, so that the caller can say "unknown".

const LOCALE = "en-GB";
const SPANS = [
  ["year", 365 * 86400],
  ["month", 30.44 * 86400],
  ["day", 86400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
];

const orNull =
  (format) =>
  (value, ...more) =>
    value == null ? null : format(value, ...more);
const formats = new Map();

export const number = orNull((value, digits = 0) => {
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
    formats.set(digits, new Intl.NumberFormat(LOCALE, options));
  }
  return formats.get(digits).format(value).replace("-", "−");
});

/** A kind of figure: how many of its `unit` make one of the API's, and how many decimals to show. */
const measure = (unit, scale, digits) => {
  const bare = orNull((value) => number(value * scale, digits));
  return Object.assign(
    orNull((value) => `${bare(value)}\u00a0${unit}`),
    { unit, scale, digits, bare },
  );
};

export const percent = measure("%", 100, 0);
export const finePercent = measure("%", 100, 1);
export const times = measure("×", 1, 2);
export const volts = measure("V", 1, 3);
export const batteryVolts = measure("V", 1, 2);
export const millivolts = measure("mV", 1000, 0);
export const amps = measure("A", 1, 1);
export const ampHours = measure("Ah", 1, 1);
export const milliohms = measure("mΩ", 1000, 2);
export const celsius = measure("°C", 1, 1);
export const energy = (wh) => (wh >= 2000 ? measure("kWh", 0.001, 1) : measure("Wh", 1, 0));
export const power = (w) => (w >= 2000 ? measure("kW", 0.001, w >= 1e5 ? 0 : 1) : measure("W", 1, 0));

export const count = (amount, noun, plural = `${noun}s`) => `${number(amount)} ${amount === 1 ? noun : plural}`;

export const duration = orNull((seconds) => {
  const [unit, size] = SPANS.find(([, size]) => seconds >= 2 * size) ?? SPANS.at(-1);
  return size >= 86400
    ? count(Math.round(seconds / size), unit)
    : `${number(seconds / size, seconds % 1 && seconds < 2 ? 1 : 0)} ${unit}`;
});

export const ago = orNull((time) => {
  const seconds = (Date.now() - new Date(time)) / 1000;
  if (Math.abs(seconds) < 120) return "just now";
  return seconds > 0 ? `${duration(seconds)} ago` : `in ${duration(-seconds)}`;
});

const dated = (options) => {
  const format = new Intl.DateTimeFormat(LOCALE, options);
  return orNull((time) => format.format(new Date(time)));
};

export const month = dated({ month: "short", year: "numeric" });
export const moment = dated({ dateStyle: "medium", timeStyle: "short" });

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** With a capital and a full stop, and with no line break between a number and its margin or unit. */
export const sentence = orNull(
  (text) => capital(text).replace(/(?<=\d) (?=[%±°]|m?V\b)|(?<=±) /g, "\u00a0") + (/[.?!]$/.test(text) ? "" : "."),
);

export const words = (name) => capital(name.replace(/[_-]/g, " "));
export const chemistry = (name) =>
  name == null ? "Chemistry not found yet" : name.includes("-") ? capital(name) : name.toUpperCase();
