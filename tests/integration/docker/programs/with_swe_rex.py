"""Use a bash session of SWE-ReX. The argument is an image that has `swerex-remote`."""

import asyncio
import sys

from swerex.deployment.docker import DockerDeployment
from swerex.runtime.abstract import BashAction, Command, CreateBashSessionRequest, ReadFileRequest, WriteFileRequest


async def main():
    deployment = DockerDeployment(image=sys.argv[1])
    await deployment.start()
    runtime = deployment.runtime

    async def bash(command):
        done = await runtime.run_in_session(BashAction(command=command, check="silent"))
        return done.exit_code, done.output.strip()

    await runtime.create_session(CreateBashSessionRequest(startup_timeout=120))
    await runtime.write_file(WriteFileRequest(path="/srv/task/in", content="six"))
    assert await bash("cd /srv/task && export TIMES=seven") == (0, "")
    assert await bash('echo "$(cat in) $TIMES" | tee out') == (0, "six seven")
    assert await bash("test -t 0 && (exit 3)") == (3, "")
    written = await runtime.read_file(ReadFileRequest(path="/srv/task/out"))
    assert (await runtime.execute(Command(command=["ls", "/srv/task"]))).stdout == "in\nout\n"
    await deployment.stop()
    print(written.content, end="")


asyncio.run(main())
