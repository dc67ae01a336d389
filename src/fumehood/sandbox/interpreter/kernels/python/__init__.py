"""The Python kernel. It runs on the image's own Python, 3.8 or later, so it imports nothing else of fumehood.

The host runs `bootstrap.py` and sends it the other modules, of which a plain cell needs only a few.
"""
