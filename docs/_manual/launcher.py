"""Start each page's kernel as a fork of one process that has done the imports.

Starting Python and importing the scientific libraries takes longer than most pages take to run.
A fork skips that, and still shares no state with any other page.
"""

import logging
import multiprocessing
import os
import pkgutil
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Any

from jupyter_client.provisioning import KernelProvisionerFactory, LocalProvisioner
from sphinx.application import Sphinx

import hesimstats
from _manual.kernel import serve

_CAN_FORK = "forkserver" in multiprocessing.get_all_start_methods()
_CONTEXT = multiprocessing.get_context("forkserver" if _CAN_FORK else "spawn")


class ForkedKernel(LocalProvisioner):
    """Jupyter's launcher of local kernels, with a `multiprocessing` process for a subprocess."""

    async def launch_kernel(self, cmd: list[str], **kwargs: Any) -> Any:
        self.process = _CONTEXT.Process(
            target=serve, args=(self.parent.connection_file, kwargs["cwd"])
        )
        self.process.start()
        return self.connection_info

    async def poll(self) -> int | None:
        return self.process.exitcode if self.process else 0

    async def wait(self) -> int | None:
        if self.process:
            self.process.join()
        code, self.process = await self.poll(), None
        return code

    async def send_signal(self, signum: int) -> None:
        if self.process and self.process.is_alive():
            os.kill(self.process.pid, signum)


def setup(app: Sphinx) -> None:
    # The kernels must find the same package as Sphinx did, though they run in another folder.
    folders = Path(hesimstats.__file__).resolve().parents[1], Path(__file__).parents[1]
    os.environ.update(PYTHONPATH=os.pathsep.join(map(str, folders)), TQDM_DISABLE="1")
    if _CAN_FORK:
        modules = [
            module.name for module in pkgutil.walk_packages(hesimstats.__path__, "hesimstats.")
        ]
        _CONTEXT.set_forkserver_preload(["__main__", "_manual.kernel", "lifelines", *modules])

    logging.getLogger("traitlets").setLevel(logging.WARNING)  # It would announce each kernel.
    factory = KernelProvisionerFactory.instance()
    factory.provisioners["forked"] = EntryPoint("forked", f"{__name__}:ForkedKernel", "")
    factory.default_provisioner_name = "forked"
