"""An agent of the OpenAI Agents SDK whose tools run on a fumehood server. Its model is scripted, so it needs no key.

fumehood serve    # Once it is listening, run the rest in another terminal.
eval "$(fumehood serve --print-env)"
python examples/openai_agents.py
"""

from agents import RunConfig, Runner, set_tracing_disabled
from agents.extensions.sandbox.e2b import E2BSandboxClient, E2BSandboxClientOptions
from agents.sandbox import Manifest, SandboxAgent, SandboxRunConfig
from agents.sandbox.entries import File
from agents.testing import ScriptedModel, assistant_message, function_call

set_tracing_disabled(True)  # Otherwise the SDK sends traces to OpenAI.

command = "echo sum: $(( $(paste -sd+ numbers.txt) ))"
model = ScriptedModel([[function_call("exec_command", {"cmd": command}, call_id="1")], [assistant_message("Done.")]])
files = Manifest(entries={"numbers.txt": File(content=b"20\n22\n")})
agent = SandboxAgent(name="adder", model=model, default_manifest=files)
sandbox = SandboxRunConfig(client=E2BSandboxClient(), options=E2BSandboxClientOptions(sandbox_type="e2b"))

result = Runner.run_sync(agent, "Add the numbers in numbers.txt.", run_config=RunConfig(sandbox=sandbox))
print(*(item.output for item in result.new_items if item.type == "tool_call_output_item"), result.final_output)
