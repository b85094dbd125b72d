"""A real Slurm of two nodes on loopback, with all its state in one scratch folder."""

import os
import re
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import ip_address
from pathlib import Path
from random import randrange
from tempfile import TemporaryDirectory

import psutil

JOBS = Path(__file__).parents[2] / "jobs"
NODES = ("node1", "node2")
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY"}

CONFIG = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
# A requeued job waits until its old credential has expired.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
TmpFS={folder}/tmp-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=3600
# MPICH names its shared memory after the job, and fails if an earlier test left that name.
FirstJobId={first_job}
MessageTimeout=60
KillWait=10
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[1]} CPUs=4 RealMemory=8192
NodeName=node2 NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[2]} CPUs=4 RealMemory=8192
PartitionName=test Nodes=ALL Default=YES State=UP
"""

# Ranks on the two nodes talk over TCP, which must stay on loopback too.
LOOPBACK_MPI = {
    # Open MPI names its shared memory after the host, which the two nodes have in common.
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "UCX_NET_DEVICES": "lo",
}


def wait_for(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        self.daemons = []
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("SLURM")},
            **LOOPBACK_MPI,
            "SLURM_CONF": str(folder / "slurm.conf"),
        }

    def call(self, *command, check=True, cwd=None, env=None):
        done = subprocess.run(
            [str(word) for word in command],
            env={**self.environment, **(env or {})},
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert not (check and done.returncode), f"{command}: {done.stderr}"
        return done.stdout.strip()

    def submit(self, script, options, arguments, *, cwd, env):
        """Submit a script of jobs/ as it is. The options stand for the user's edits."""
        command = ["sbatch", "--parsable", *options, JOBS / script, *arguments]
        return self.call(*command, cwd=cwd, env=env)

    def show(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self.call("scontrol", "show", "job", job)))

    def log(self, job):
        path = Path(self.show(job)["StdOut"])
        return path.read_text() if path.exists() else ""

    def ended(self, job):
        return self.show(job)["JobState"] in ENDED

    def finish(self, job, status=0):
        """Wait for a job to end with that exit status, and return its log."""
        try:
            wait_for(lambda: self.ended(job), f"job {job}", seconds=600)
        finally:
            log = self.log(job)
            print(self.show(job), log, sep="\n")
        assert self.show(job)["ExitCode"] == f"{status}:0"
        return log

    def cancel_all(self):
        self.call("scancel", "--partition=test", check=False)
        wait_for(lambda: not self.call("squeue", "--noheader", check=False), "an empty queue")

    @contextmanager
    def daemon(self, name, *command):
        with (self.folder / f"{name}.log").open("w") as log:
            process = subprocess.Popen(
                command, env=self.environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self.daemons.append(psutil.Process(process.pid))
        try:
            yield
        finally:
            process.send_signal(signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()
            process.wait()

    def ready(self):
        for daemon in self.daemons:
            if daemon.status() == psutil.STATUS_ZOMBIE:
                logs = (f"{log.name}:\n{log.read_text()}" for log in self.folder.glob("*.log"))
                raise AssertionError("a daemon ended\n" + "\n".join(logs))
        states = self.call("sinfo", "--noheader", "--Node", "--format=%T", check=False)
        return states.split() == ["idle"] * len(NODES)


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def start_slurm():
    assert os.geteuid() == 0, "Slurm's daemons need root"
    # NoInAddrAny makes Slurm listen on the address of the host's name.
    address = socket.gethostbyname(socket.gethostname())
    assert ip_address(address).is_loopback, "map this host's name to 127.0.0.1 in /etc/hosts"

    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)  # munged wants every user to be able to reach its socket.
        for name in ("state", *(f"tmp-{node}" for node in NODES)):
            (folder / name).mkdir()
        config = CONFIG.format(folder=folder, ports=free_ports(3), first_job=randrange(1, 10**7))
        (folder / "slurm.conf").write_text(config)
        key = folder / "munge.key"
        key.touch(mode=0o600)
        key.write_bytes(os.urandom(128))

        slurm = Slurm(folder)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munged = ["/usr/sbin/munged", "--foreground", f"--socket={folder}/munge.socket", *files]
        stack.enter_context(slurm.daemon("munged", *munged))
        wait_for((folder / "munge.socket").exists, "munged", seconds=60)
        stack.enter_context(slurm.daemon("slurmctld", "/usr/sbin/slurmctld", "-D"))
        for node in NODES:
            stack.enter_context(slurm.daemon(node, "/usr/sbin/slurmd", "-D", "-N", node))
        wait_for(slurm.ready, "the nodes", seconds=120)
        stack.callback(slurm.cancel_all)
        yield slurm
