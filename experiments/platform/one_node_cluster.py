"""A real Slurm of one node, from Debian's slurmctld, slurmd, slurm-client and munge. It needs root.

`srun` and torch listen on every address that they find, so the cluster lives in a network namespace of its own, which
has only the loopback device. Its key, its config and its state are in a temporary folder, and /etc is left alone.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = ("munged", "slurmctld", "slurmd", "srun", "ip", "unshare")
CONFIG = """\
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
JobFileAppend=1
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=low Nodes={host} Default=YES PriorityTier=1
PartitionName=high Nodes={host} PriorityTier=2
"""


def leave_the_network():
    """Run this program again in a network namespace with nothing but the loopback device."""
    if missing := [name for name in PROGRAMS if shutil.which(name) is None]:
        sys.exit(f"Not found: {', '.join(missing)}. Run apt-get install slurmctld slurmd slurm-client munge iproute2.")
    if os.geteuid() != 0:
        sys.exit("Slurm's daemons need root. Use a container or a virtual machine.")
    if "RRISK_OWN_NETWORK" not in os.environ:
        os.execvpe("unshare", ["unshare", "--net", *sys.orig_argv], os.environ | {"RRISK_OWN_NETWORK": "1"})
    if any(name != "lo" and _is_up(name) for _, name in socket.if_nameindex()):
        sys.exit("RRISK_OWN_NETWORK is set, but this process still has a network.")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # glibc resolves no IPv4 address for Slurm on a host that has only 127.0.0.1.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)


@contextmanager
def cluster():
    """Start the daemons, and point Slurm's commands at them. On leaving, all jobs and daemons are stopped."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        folder.chmod(0o755)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(CONFIG.format(host=socket.gethostname().partition(".")[0], folder=folder))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(_daemon(folder, "munged", "--foreground", f"--socket={folder}/munge.socket", *files))
        wait_until((folder / "munge.socket").exists, "munged to start")
        stack.enter_context(_daemon(folder, "slurmctld", "-D"))
        stack.enter_context(_daemon(folder, "slurmd", "-D"))
        wait_until(lambda: "idle" in output_of("sinfo", "--noheader", "--format=%T").split(), "the node to come up")
        stack.callback(wait_until_empty)
        stack.callback(output_of, "scancel", "--user=root")
        yield


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def wait_until(condition, what, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        time.sleep(0.3)


def wait_until_empty():
    wait_until(lambda: not output_of("squeue", "--noheader"), "the queue to empty")


@contextmanager
def _daemon(folder, *command):
    log = folder / f"{command[0]}.log"
    with log.open("w") as stream, subprocess.Popen(command, stdout=stream, stderr=stream) as process:
        try:
            yield
        except TimeoutError:
            print(f"The end of {log.name}:\n{log.read_text()[-1500:]}", file=sys.stderr)
            raise
        finally:
            process.terminate()


def _is_up(device):
    return bool(output_of("ip", "link", "show", "dev", device, "up"))
