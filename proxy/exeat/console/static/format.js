// Numbers and times, for people. Times are in the browser's zone.

export const number = (value) => value.toLocaleString("en-US");
export const counted = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}${text.endsWith(".") ? "" : "."}`;

// As `dollars` in wording.py.
export function money(usd) {
  const value = Number(usd);
  if (value > 0 && value < 0.01) return `$${value.toLocaleString("en-US", { maximumSignificantDigits: 2 })}`;
  const digits = /^0\.\d{3}$/.test(String(value)) ? 3 : 2;
  return `$${value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits })}`;
}

export function duration(microseconds) {
  const ms = microseconds / 1000;
  if (ms < 1000) return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
  return ms < 120_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}

export function bytes(size) {
  if (size < 1000) return counted(size, "byte");
  return size < 1e6 ? `${(size / 1e3).toFixed(1)} kB` : `${(size / 1e6).toFixed(1)} MB`;
}

const formatter = (options) => new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
const DAY = formatter({ month: "short", day: "numeric" });
const MINUTE = formatter({ hour: "2-digit", minute: "2-digit" });
const SECOND = formatter({ hour: "2-digit", minute: "2-digit", second: "2-digit" });
const WHOLE = formatter({ dateStyle: "medium", timeStyle: "long" });

export const day = (time) => DAY.format(new Date(time));
export const minute = (time) => MINUTE.format(new Date(time));
export const whole = (time) => WHOLE.format(new Date(time));

export function clock(time) {
  const date = new Date(time);
  return date.toDateString() === new Date().toDateString() ? SECOND.format(date) : `${day(time)} ${minute(time)}`;
}
