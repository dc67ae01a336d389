import os
import platform

from fumehood.backends.host import probe


def heading():
    print(f"{probe.cpu()['model name']}, {os.cpu_count()} cores, Linux {platform.release()}\n")


def target(name, value, unit, *, at_most=None, at_least=None):
    met, bound = (
        (value <= at_most, f"at most {at_most}") if at_least is None else (value >= at_least, f"at least {at_least}")
    )
    print(f"{name:<44}{f'{value:.2f}{unit}':>10}   {'met' if met else 'MISSED':<7} {bound}{unit}")
