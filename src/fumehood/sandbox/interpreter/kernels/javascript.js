// The JavaScript kernel. `../interpreter.py` describes the protocol.
(() => {
  const inspector = require("inspector"), readline = require("readline");
  const util = require("util"), vm = require("vm");

  // The inspector's REPL mode gives top-level await, and lets a cell declare a name again.
  const session = new inspector.Session();
  session.connect();
  const post = (method, parameters, callback) => session.post(`Runtime.${method}`, parameters, callback);
  const hidden = (name, value) => Object.defineProperty(globalThis, Symbol.for(`fumehood.${name}`), { value, writable: true });
  for (const stream of [process.stdout, process.stderr]) stream._handle.setBlocking(true);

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

  const interrupted = { error: { name: "Interrupted", value: "", traceback: "Interrupted" } };

  function run(source) {
    return new Promise((resolve) => {
      interrupt = () => resolve(interrupted);
      const expression = `${source}\n//# sourceURL=cell-${++count}`;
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
