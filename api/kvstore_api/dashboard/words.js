// Numbers, sizes and times, for people.

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
export const whole = (number) => number.toLocaleString("en");
export const rounded = (number) => (number >= 100 ? whole(Math.round(number)) : String(Number(number.toPrecision(2))));
export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** Rounded down. */
export function duration(seconds) {
  const [length, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${whole(Math.floor(seconds / length))} ${unit}`;
}

/** The browser's local time, as 2030-01-05 14:02:00. */
export function dateAndTime(unixSeconds) {
  const date = new Date(unixSeconds * 1000);
  return new Date(date - date.getTimezoneOffset() * 60000).toISOString().slice(0, 19).replace("T", " ");
}

/** Without the date, if that is today's. */
export function time(unixSeconds) {
  const [date, clock] = dateAndTime(unixSeconds).split(" ");
  return dateAndTime(Date.now() / 1000).startsWith(date) ? clock : `${date} ${clock}`;
}

/** A version is about the Unix microsecond of its write. */
export const secondsOf = (version) => version / 1e6;
