// The kernel for JavaScript and, with that argument, TypeScript. `../interpreter.py` describes the protocol.
(() => {
  const inspector = require("inspector"), readline = require("readline");
  const util = require("util"), vm = require("vm");

  // The inspector's REPL mode gives top-level await, and lets a cell declare a name again.
  const session = new inspector.Session();
  session.connect();
  const post = (method, parameters, callback) => session.post(`Runtime.${method}`, parameters, callback);
  const hidden = (name, value) => Object.defineProperty(globalThis, Symbol.for(`fumehood.${name}`), { value, writable: true });
  for (const stream of [process.stdout, process.stderr]) stream._handle.setBlocking(true);

  const isTypeScript = process.argv.splice(1).includes("typescript");
  delete process.env.FUMEHOOD_E2B_CONTEXT;

  let token = "", count = 0, interrupt = () => {};

  function send(message, stream = process.stdout) {
    stream.write(`\0fumehood ${token} ${JSON.stringify(message)}\n`);
  }

  function valueOf(remote) {
    if (!remote.objectId) return "unserializableValue" in remote ? (0, eval)(remote.unserializableValue) : remote.value;
    const functionDeclaration = "function (value) { globalThis[Symbol.for('fumehood.value')] = value }";
    post("callFunctionOn", { objectId: remote.objectId, functionDeclaration, arguments: [{ objectId: remote.objectId }] });
    return globalThis[Symbol.for("fumehood.value")];
  }

  function describe(error) {
    if (!util.types.isNativeError(error)) return { name: "Error", value: util.inspect(error), traceback: util.inspect(error) };
    const traceback = String(error.stack).split(/\n +at Session\.post /)[0];
    return { name: String(error.name), value: String(error.message), traceback };
  }

  function withoutTypes(source) {
    // An import that this cell does not use must stay, for a later cell.
    const options = ["--loader=ts", "--color=false", '--tsconfig-raw={"compilerOptions":{"verbatimModuleSyntax":true}}'];
    const esbuild = require("child_process").spawnSync("esbuild", options, { input: source, encoding: "utf8", maxBuffer: Infinity });
    if (esbuild.status === 0) return esbuild.stdout;
    if (esbuild.status) throw Object.assign(new SyntaxError(/\[ERROR\] (.*)|$/.exec(esbuild.stderr)[1]), { stack: esbuild.stderr });
    if (esbuild.signal) throw new Error(`esbuild ended with ${esbuild.signal}`);
    const strip = require("module").stripTypeScriptTypes;
    if (strip) return strip(source);
    console.error("neither esbuild nor a Node.js that reads TypeScript is installed");
    process.exit(127);
  }

  const IMPORT = /\bimport\b\s*(?:([\w$*,\s]*?(?:\{[^}]*\})?)\s*from\s*)?(["'][^"'\n]+["'])(?:\s*with\s*(\{[^}]*\}))?[ \t]*;?/;
  const EXPORT = /\bexport\s+(?:\{[^}]*\};?|default\b|(?=(?:const|let|var|function|class|async)\b))/;
  const STATEMENT = new RegExp(`${IMPORT.source}|${EXPORT.source}`, "g");

  const LOAD = 'globalThis[Symbol.for("fumehood.import")]';

  function parses(source) {
    try {
      return Boolean(new vm.Script(`async () => {${source}\n}`));
    } catch {
      return false;
    }
  }

  function asDeclarations(statement, names = "", path, attributes) {
    const module = `await ${LOAD}(${path}${attributes ? `, { with: ${attributes} }` : ""})`;
    const patterns = (names.replace(/\/\/.*|\/\*[^]*?\*\//g, "").match(/\{[^}]*\}|[^,\s][^,]*/g) || []).map((part) => {
      if (part[0] === "{") return part.replace(/\s+as\s+/g, ": ");
      return part[0] === "*" ? part.replace(/\*\s*as\s+/, "") : `{ default: ${part} }`;
    });
    const code = patterns.map((each) => `const ${each} = ${module};`).join(" ") || `void (${module});`;
    return code.replace(/\n/g, " ") + "\n".repeat(statement.split("\n").length - 1);
  }

  // A string, a comment or a regular expression would take an @.
  const isCode = (before, after = "") => parses(before + after) && !parses(`${before}@${after}`);

  function withoutModuleStatements(source) {
    let done = "", at = 0;
    for (const match of source.matchAll(STATEMENT)) {
      const before = done + source.slice(at, match.index);
      if (!isCode(before)) continue;
      done = before + (match[2] ? asDeclarations(...match) : "");
      at = match.index + match[0].length;
    }
    return done + source.slice(at);
  }

  // A cell is a script, where a module's statements are errors and `import()` has no loader.
  function asScript(source) {
    if (!/\b(import|export)\b/.test(source)) return source;
    if (!parses(source)) source = withoutModuleStatements(source);
    return source.replace(/(?<![\w$.])import(?=\s*\()/g, (word, at) =>
      isCode(source.slice(0, at), LOAD + source.slice(at + word.length)) ? LOAD : word,
    );
  }

  const interrupted = { error: { name: "Interrupted", value: "", traceback: "Interrupted" } };

  function run(source) {
    return new Promise((resolve) => {
      interrupt = () => resolve(interrupted);
      let expression;
      try {
        expression = `${asScript(isTypeScript ? withoutTypes(source) : source)}\n//# sourceURL=cell-${++count}`;
      } catch (error) {
        return resolve({ error: describe(error) });
      }
      hidden("start", () =>
        post("evaluate", { expression, replMode: true, objectGroup: "cell" }, (failure, reply) => {
          if (failure) return resolve(interrupted);
          try {
            const value = valueOf(reply.exceptionDetails ? reply.exceptionDetails.exception : reply.result);
            if (reply.exceptionDetails) resolve({ error: describe(value) });
            else resolve(value === undefined ? {} : { text: util.inspect(value) });
          } catch (error) {
            resolve({ error: describe(error) });
          }
        }),
      );
      try {
        vm.runInThisContext("globalThis[Symbol.for('fumehood.start')]()", { breakOnSigint: true });
      } catch {
        resolve(interrupted);
      }
    });
  }

  hidden("value", undefined);
  // Node.js 14 cannot parse the second argument, so that is compiled only when it is needed.
  hidden("import", (path, options) => (options ? eval("import(path, options)") : import(path)));
  globalThis.display = (output) => send({ output });
  process.on("SIGINT", () => interrupt());
  for (const event of ["uncaughtException", "unhandledRejection"]) process.on(event, (error) => console.error(error));

  (async () => {
    for await (const line of readline.createInterface({ input: process.stdin })) {
      let source;
      [token, source] = JSON.parse(line);
      const end = await run(source);
      post("releaseObjectGroup", { objectGroup: "cell" });
      send({ end: {} }, process.stderr);
      send({ end });
    }
    process.exit();
  })();
})();
