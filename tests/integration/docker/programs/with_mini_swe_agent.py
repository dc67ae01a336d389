"""Run mini-swe-agent's loop with a model that gives the arguments after the image as its commands."""

import sys
from pathlib import Path

import yaml
from minisweagent import package_dir
from minisweagent.agents.default import DefaultAgent
from minisweagent.environments.docker import DockerEnvironment
from minisweagent.models.test_models import DeterministicModel, make_output

image, *commands = sys.argv[1:]
defaults = yaml.safe_load((package_dir / "config/default.yaml").read_text())
model = DeterministicModel(outputs=[make_output("Next.", [{"command": each}]) for each in commands], cost_per_call=0)
environment = DockerEnvironment(image=image, cwd="/testbed", timeout=300, **defaults["environment"])
DefaultAgent(model, environment, **defaults["agent"], output_path=Path("trajectory.json")).run("Fix add().")
