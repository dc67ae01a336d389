"""An evaluation for Inspect AI whose tools run in fumehood. Run as a script, it needs no model."""

from inspect_ai import Task, eval, task
from inspect_ai.dataset import Sample
from inspect_ai.model import ModelOutput, ModelUsage, get_model
from inspect_ai.scorer import includes
from inspect_ai.solver import generate, use_tools
from inspect_ai.tool import bash


@task
def adding():
    samples = [
        Sample("Add the numbers in numbers.txt.", target=str(a + b), files={"numbers.txt": f"{a}\n{b}\n"})
        for a, b in ((20, 22), (1000, 337))
    ]
    return Task(samples, solver=[use_tools(bash()), generate()], scorer=includes(), sandbox="fumehood")


def fake_model(messages, *_):
    if messages[-1].role == "tool":
        output = ModelOutput.from_content("mockllm", messages[-1].text)
    else:
        output = ModelOutput.for_tool_call("mockllm", "bash", {"command": "echo $(( $(paste -sd+ numbers.txt) ))"})
    output.usage = ModelUsage()  # Otherwise Inspect would download a tokenizer to count the tokens.
    return output


if __name__ == "__main__":
    (log,) = eval(adding(), model=get_model("mockllm/model", custom_outputs=fake_model), display="none")
    print(log.error.message if log.error else f"accuracy: {log.results.scores[0].metrics['accuracy'].value}")
