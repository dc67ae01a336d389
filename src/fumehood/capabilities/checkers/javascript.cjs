// Checks a JavaScript capability with the image's Node.js, without running it. See `source_check.py`.
"use strict";
const fs = require("fs");

const program = require("path").normalize(process.argv[2]), name = process.argv[3];
const source = fs.readFileSync(program, "utf8").replace(/^#!.*/, "");
// With any of these, the module can be the function itself, or export a name that its source does not show.
const DYNAMIC = [
  /\bexport\s*(default\b|\*)|\bas\s+default\b/,
  /\bexports\b(?!\s*\.\s*\w|\s*=\s*\{)/,
  /\bexports\s*=\s*\{[^]*(\.\.\.|\]\s*[:(])/,
  /\b(eval|globalThis|global)\b/,
];

function refuse(reason) {
  fs.writeSync(2, reason);
  process.exit(65);
}

// Node.js prints the file and the line first, and the error below the quoted source.
function describe(report) {
  const line = /:(\d+)$/m.exec(report), error = /^SyntaxError: .*/m.exec(report);
  return error && `${program}${line ? `, line ${line[1]}` : ""}: ${error[0]}`;
}

function errorAsScript() {
  try {
    require("vm").compileFunction(source, [], { filename: program });
  } catch (error) {
    return describe(error.stack);
  }
}

function errorAsModule() {
  fs.writeFileSync(`${__filename}.mjs`, source);
  return describe(require("child_process").spawnSync(process.execPath, ["--check", `${__filename}.mjs`]).stderr.toString());
}

let error = program.endsWith(".mjs") ? errorAsModule() : errorAsScript();
if (error && !/\.[cm]js$/.test(program) && /\b(import|export|await)\b/.test(source)) error = errorAsModule();
if (error) refuse(error);
if (name && !source.split(/[^\p{ID_Continue}$]+/u).includes(name) && !DYNAMIC.some((each) => each.test(source))) {
  refuse(`${program} has no function named ${name}, which entry_point names`);
}
