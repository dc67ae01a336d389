// Calls a JavaScript capability's function, in the image's own Node.js. The host adds the call of `main`.
"use strict";
const fs = require("fs");
const path = require("path");

// An integer beyond 2^53 crosses JSON.parse and JSON.stringify as a string that starts with this.
const MARK = `bigint-${Math.random().toString(36).slice(2)}:`;
const PIECE = 1 << 20;

function parse(text) {
  if (!/\d{16}/.test(text)) return JSON.parse(text);
  const pieces = [];
  const token = /"|-?\d[\d.eE+-]*/g;
  let start = 0;
  for (let found; (found = token.exec(text)); ) {
    if (found[0] === '"') {
      token.lastIndex = endOfString(text, token.lastIndex);
    } else if (/^-?\d+$/.test(found[0]) && !Number.isSafeInteger(Number(found[0]))) {
      pieces.push(text.slice(start, found.index), `"${MARK}${found[0]}"`);
      start = token.lastIndex;
    }
  }
  const revive = (_, value) => (typeof value === "string" && value.startsWith(MARK) ? BigInt(value.slice(MARK.length)) : value);
  return start ? JSON.parse(pieces.join("") + text.slice(start), revive) : JSON.parse(text);
}

function endOfString(text, at) {
  while (text[at] !== '"') at += text[at] === "\\" ? 2 : 1;
  return at + 1;
}

// In pieces, to save a copy.
function stringify(whole) {
  const replace = (_, value) => {
    if (typeof value === "number" && !Number.isFinite(value)) throw new RangeError(`${value} is not a finite number`);
    if (value instanceof Set || value instanceof Map) throw new TypeError(`a ${value.constructor.name} is not JSON`);
    return typeof value === "bigint" ? MARK + value : value;
  };
  return (JSON.stringify(whole, replace) || "null").split(new RegExp(`"${MARK}(-?\\d+)"`));
}

function read(file) {
  // V8 does not know the sandbox's limit, and would keep every copy of a large payload.
  const isLarge = fs.statSync(file).size > 4 * PIECE;
  if (isLarge) require("v8").setFlagsFromString("--expose-gc");
  const value = parse(fs.readFileSync(file, "utf8"));
  /$/.test(""); // The last text to have been searched is kept too.
  if (isLarge) require("vm").runInNewContext("gc")();
  return value;
}

function write(fd, pieces) {
  let pending = "";
  for (const piece of pieces) {
    for (pending += piece; pending.length > PIECE; ) {
      const end = pending.codePointAt(PIECE - 1) > 0xffff ? PIECE - 1 : PIECE;
      fs.writeFileSync(fd, pending.slice(0, end));
      pending = pending.slice(end);
    }
  }
  fs.writeFileSync(fd, pending);
}

// The function may be exported, in either kind of module, or only declared.
async function load(file, name) {
  const source = fs.readFileSync(file, "utf8").replace(/^#!.*/, "");
  const declared = name === "default" ? "undefined" : `typeof ${name} === "function" ? ${name} : undefined`;
  if (!file.endsWith(".mjs") && (file.endsWith(".cjs") || isCommon(source))) {
    const Module = require("module");
    const own = Object.assign(new Module(file), { filename: file, paths: Module._nodeModulePaths(path.dirname(file)) });
    require.cache[file] = own;
    const found = own._compile(`${source}\n;return ${declared}`, file);
    return own.exports[name] || found || own.exports;
  }
  const copy = `${file}.mjs`;
  fs.writeFileSync(copy, `${source}\n;export const __declared = ${declared};`);
  const own = await import(require("url").pathToFileURL(copy));
  return own[name] || own.__declared || own.default;
}

function isCommon(source) {
  try {
    require("vm").compileFunction(source);
    return true;
  } catch {
    return !/\b(import|export|await)\b/.test(source);
  }
}

async function main(program, name) {
  fs.unlinkSync(__filename);
  // Node.js has no dup2, but a file that is opened gets the lowest free number.
  const answers = fs.openSync("/proc/self/fd/1", "w");
  fs.closeSync(1);
  fs.openSync("/proc/self/fd/2", "w");

  const target = await load((process.argv[1] = path.resolve(program)), name);
  if (typeof target !== "function") {
    console.error(`${program} has no function named ${name}, which entry_point names`);
    process.exit(1);
  }
  let answer = await target(read(process.env.FUMEHOOD_INPUT_FILE));
  try {
    answer = stringify(answer);
  } catch (error) {
    answer = [`${name}() returned what JSON cannot hold: ${error.message}`];
  }
  write(answers, answer);
  // A timer or a connection that it left open does not hold the answer back.
  process.stdout.write("", () => process.stderr.write("", () => process.exit(0)));
}

function fail(error) {
  console.error(error);
  process.exit(1);
}
