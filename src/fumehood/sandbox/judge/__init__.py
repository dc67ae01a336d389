"""The judge, which runs a submission against test cases and gives a verdict."""
