"""Run untrusted code in a disposable microVM.

    >>> import fumehood
    >>> fumehood.run("print(6 * 7)").stdout
    '42\\n'

The names here and in `aio`, `cluster`, `plugins` and `testing` are the whole public library. The rest is private.
"""

import importlib
import sys

from fumehood.model.version import __version__ as __version__

# Pickles from the first release look for the public names in these modules, which have since moved.
for _name in ("blocking", "capability_policy", "errors", "languages", "policy", "recipes", "result", "values"):
    sys.modules[f"fumehood.{_name}"] = sys.modules[__name__]

TYPE_CHECKING = False  # Importing `typing` for this would slow `fumehood --help`.
if TYPE_CHECKING:
    from fumehood import aio, cluster, plugins, testing
    from fumehood._sync.capabilities import Registry
    from fumehood._sync.images import (
        build_image,
        export_image,
        gc,
        import_image,
        inspect_image,
        list_images,
        pull_image,
        remove_image,
    )
    from fumehood._sync.labs import Lab, Labs
    from fumehood._sync.remote import Remote, connect
    from fumehood._sync.run import exec, judge, run
    from fumehood._sync.sandbox import (
        Files,
        Interpreter,
        Pool,
        PrivateNetwork,
        Process,
        Sandbox,
        Tunnel,
        Watch,
        Workspace,
        list_snapshots,
        list_volumes,
        remove_snapshot,
        remove_volume,
    )
    from fumehood.capabilities.receipts import verify_receipt
    from fumehood.capabilities.values import CallResult, Capability, CapabilityUsage
    from fumehood.config.capability_policy import CapabilityPolicy
    from fumehood.labs.evidence import verify_evidence
    from fumehood.labs.values import Evidence, LabInfo, LabLink, LabRecipe
    from fumehood.model.errors import (
        AccessDenied,
        BackendUnavailable,
        BootFailed,
        BuildFailed,
        CapabilityCrashed,
        CapabilityFailed,
        CapabilityTimedOut,
        Conflict,
        FumehoodError,
        InputRejected,
        InvalidInput,
        LabFailed,
        LimitExceeded,
        NotFound,
        OutputRejected,
        ProgramFailed,
        ProtocolError,
        QuotaExceeded,
        RightRefused,
        SandboxGone,
        SandboxPaused,
        ServerBusy,
        ServerUnreachable,
        StillRunning,
        StoreError,
        Unsupported,
        VerificationFailed,
    )
    from fumehood.model.grading import Case, CaseReport, Checker, Report, Submission, Tolerance
    from fumehood.model.image_spec import Image
    from fumehood.model.job import Job
    from fumehood.model.languages import Language
    from fumehood.model.policy import ConnectionRequest, Network, Secret
    from fumehood.model.result import ConnectionInfo, Output, Result, Usage
    from fumehood.model.values import (
        Cell,
        CellError,
        Change,
        Diff,
        FileEvent,
        FileInfo,
        ImageInfo,
        Mount,
        ProcessInfo,
        SandboxInfo,
        Snapshot,
        SyncConflict,
        SyncReport,
        Transfer,
        Volume,
    )
else:
    # A name is looked for in each of these in turn, so that the slow ones are imported only when they are needed.
    _MODULES = ("model.errors", "model.result", "model.values", "model.policy", "model.languages", "model.image_spec")
    _MODULES += ("model.job",)
    _MODULES += ("model.grading",)
    _MODULES += ("config.capability_policy", "capabilities.values", "labs.values", "_sync.run", "_sync.sandbox")
    _MODULES += ("_sync.images", "_sync.capabilities", "_sync.remote", "_sync.labs", "capabilities.receipts")
    _MODULES += ("labs.evidence",)

    def __getattr__(name: str) -> object:
        """Import each name when it is first used."""
        if name in ("aio", "cluster", "plugins", "testing"):
            return importlib.import_module(f"fumehood.{name}")
        if name in __all__:
            for module in _MODULES:
                if value := getattr(importlib.import_module(f"fumehood.{module}"), name, None):
                    globals()[name] = value
                    return value
        raise AttributeError(f"module 'fumehood' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__all__ = [
    "AccessDenied",
    "BackendUnavailable",
    "BootFailed",
    "BuildFailed",
    "CallResult",
    "Capability",
    "CapabilityCrashed",
    "CapabilityFailed",
    "CapabilityPolicy",
    "CapabilityTimedOut",
    "CapabilityUsage",
    "Case",
    "CaseReport",
    "Cell",
    "CellError",
    "Change",
    "Checker",
    "Conflict",
    "ConnectionInfo",
    "ConnectionRequest",
    "Diff",
    "Evidence",
    "FileEvent",
    "FileInfo",
    "Files",
    "FumehoodError",
    "Image",
    "ImageInfo",
    "InputRejected",
    "Interpreter",
    "InvalidInput",
    "Job",
    "Lab",
    "LabFailed",
    "LabInfo",
    "LabLink",
    "LabRecipe",
    "Labs",
    "Language",
    "LimitExceeded",
    "Mount",
    "Network",
    "NotFound",
    "Output",
    "OutputRejected",
    "Pool",
    "PrivateNetwork",
    "Process",
    "ProcessInfo",
    "ProgramFailed",
    "ProtocolError",
    "QuotaExceeded",
    "Registry",
    "Remote",
    "Report",
    "Result",
    "RightRefused",
    "Sandbox",
    "SandboxGone",
    "SandboxInfo",
    "SandboxPaused",
    "Secret",
    "ServerBusy",
    "ServerUnreachable",
    "Snapshot",
    "StillRunning",
    "StoreError",
    "Submission",
    "SyncConflict",
    "SyncReport",
    "Tolerance",
    "Transfer",
    "Tunnel",
    "Unsupported",
    "Usage",
    "VerificationFailed",
    "Volume",
    "Watch",
    "Workspace",
    "aio",
    "build_image",
    "cluster",
    "connect",
    "exec",
    "export_image",
    "gc",
    "import_image",
    "inspect_image",
    "judge",
    "list_images",
    "list_snapshots",
    "list_volumes",
    "plugins",
    "pull_image",
    "remove_image",
    "remove_snapshot",
    "remove_volume",
    "run",
    "testing",
    "verify_evidence",
    "verify_receipt",
]
