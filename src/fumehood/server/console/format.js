export const MIB = 2 ** 20;

export const number = (value, digits = 0) => value.toLocaleString("en", { maximumFractionDigits: digits });

export function size(bytes) {
  const step = Math.max(0, Math.min(4, Math.floor(Math.log2(bytes || 1) / 10))), value = bytes / 1024 ** step;
  return `${number(value, value < 10 ? 2 : value < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][step]}`;
}

export const mebibytes = (mib) => size(mib * MIB);
export const seconds = (value) => `${number(value, value < 100 ? 1 : 0)} s`;
export const backend = ({ backend: name, isolation }) => (name === isolation ? name : `${name} (${isolation})`);
export const shape = ({ cpus, memory_mib: memory }) => `${cpus} CPU · ${mebibytes(memory)}`;
export const endpoint = ({ host, port }) => (port == null ? host : `${host}:${port}`);

/** The server's causes start in lower case, and have no full stop. */
export const sentence = (text) => (text ? text[0].toUpperCase() + text.slice(1) + (/[.?!]$/.test(text) ? "" : ".") : "");
