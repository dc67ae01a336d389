"""All that is written once above the backends: templates, the talk with the agent, and runs."""
