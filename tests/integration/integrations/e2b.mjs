// E2B's SDKs from npm. `test_e2b.py` runs this.
import assert from "node:assert/strict";
import { Sandbox as Interpreter } from "@e2b/code-interpreter";
import { CommandExitError, Sandbox, Template, Volume } from "e2b";

const sandbox = await Sandbox.create({ envs: { A: "b" }, metadata: { from: "node" } });
assert.equal((await sandbox.commands.run("echo $A $USER")).stdout, "b user\n");
await assert.rejects(sandbox.commands.run("exit 2"), CommandExitError);

const events = [];
const watcher = await sandbox.files.watchDir("/home/user", (event) => events.push(event.name));
await sandbox.files.write([{ path: "a", data: "é" }, { path: "dir/b", data: new Uint8Array(1 << 20).buffer }]);
assert.equal(await sandbox.files.read("a"), "é");
assert.deepEqual((await sandbox.files.list("dir")).map((each) => [each.name, each.size]), [["b", 1 << 20]]);
assert.equal(await (await fetch(await sandbox.downloadUrl("a"))).text(), "é");
while (!events.includes("a")) await sandbox.commands.run("true");
await watcher.stop();

let screen = "";
const terminal = await sandbox.pty.create({ cols: 99, rows: 9, onData: (data) => (screen += Buffer.from(data)) });
await sandbox.pty.sendInput(terminal.pid, Buffer.from("stty size; exit\n"));
await terminal.wait();
assert.match(screen, /9 99/);

await sandbox.pause();
const [listed] = await Sandbox.list({ query: { metadata: { from: "node" }, state: ["paused"] } }).nextItems();
assert.equal(await (await Sandbox.connect(listed.sandboxId)).files.exists("dir/b"), true);
await sandbox.kill();
assert.equal(await sandbox.isRunning(), false);

const volume = await Volume.create("from-node");
await volume.writeFile("/a", "kept");
assert.equal(await volume.readFile("/a"), "kept");
await Volume.destroy(volume.volumeId);

await Template.build(Template().fromBaseImage().setEnvs({ N: "21" }), "from-node", { memoryMB: 256 });
const notebook = await Interpreter.create("from-node");
await notebook.runCode("import os; x = int(os.environ['N'])");
assert.equal((await notebook.runCode("x * 2")).text, "42");
const context = await notebook.createCodeContext({ language: "javascript" });
assert.equal((await notebook.runCode("null.a", { context })).error.name, "TypeError");
await notebook.kill();
console.log("all is well");
