"""A deepagents agent whose tools run in fumehood. Its model is scripted, so it needs no key."""

from deepagents import create_deep_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult

from fumehood.integrations.deepagents import FumehoodSandbox

CALLS = [
    {"id": "1", "name": "write_file", "args": {"file_path": "/workspace/answer.py", "content": "print(6 * 7)\n"}},
    {"id": "2", "name": "execute", "args": {"command": "python3 answer.py"}},
]


class FakeModel(BaseChatModel):
    """Makes the calls in turn, and answers with the first line of the last one's output."""

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **_):
        return self

    def _generate(self, messages, **_):
        calls = CALLS[sum(each.type == "tool" for each in messages) :][:1]
        text = "" if calls else f"It printed {messages[-1].text.splitlines()[0]!r}."
        return ChatResult(generations=[ChatGeneration(message=AIMessage(text, tool_calls=calls))])


if __name__ == "__main__":
    with FumehoodSandbox() as backend:
        agent = create_deep_agent(FakeModel(), backend=backend)
        print(agent.invoke({"messages": "What is six times seven?"})["messages"][-1].text)
