"""A Pydantic AI agent whose tool runs in fumehood. Its model is scripted, so it needs no key."""

from pydantic_ai import Agent, ModelResponse, RunContext, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel

from fumehood.integrations.pydantic_ai import FumehoodSandbox


def fake_model(messages, _):
    """Run the prompt as a command, and answer with its output."""
    last = messages[-1].parts[-1]
    if last.part_kind == "tool-return":
        return ModelResponse([TextPart(f"It printed {last.content!r}.")])
    return ModelResponse([ToolCallPart("shell", {"command": last.content})])


sandboxes = FumehoodSandbox()
agent = Agent(FunctionModel(fake_model), capabilities=[sandboxes])


@agent.tool
async def shell(ctx: RunContext, command: str) -> str:
    """Run a shell command."""
    result = await ctx.workspace.run(command, shell=True, timeout=60)
    return (result.stdout + result.stderr).strip()


if __name__ == "__main__":
    first = agent.run_sync("echo 'print(6 * 7)' >answer.py")
    second = agent.run_sync("python3 answer.py", message_history=first.all_messages())  # In the same sandbox.
    print(second.output)
    sandboxes.sandbox(second.workspace.ref).close()
