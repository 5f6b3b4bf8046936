"""Trees of plain files that stand in for a host's /sys and /proc."""

import os
from pathlib import Path

from lowgear_agent.host.sysfs import Machine, read

STEPS = tuple(range(1_200_000, 2_400_001, 100_000))


def write_files(folder, **values):
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in values.items():
        (folder / name).write_text(f"{value}\n")


def overwrite(path, text):
    """Write in place and at once, as the kernel would: a reader never sees an empty file."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    os.pwrite(descriptor, f"{text}\n".encode(), 0)
    os.close(descriptor)


class Host:
    def __init__(self, root: Path):
        self.machine = Machine(root / "sys")
        self.state_dir = root / "state"
        self.socket = root / "a.sock"
        self.cpus: list[int] = []

    def policy(self, first_cpu=0):
        return self.machine.cpu_dir / f"cpufreq/policy{first_cpu}"

    def add_table_policy(self, cpus=(0,), steps=STEPS, governor="ondemand"):
        folder = self._add(cpus, "acpi-cpufreq", min(steps), max(steps), governor)
        write_files(
            folder,
            scaling_available_governors="ondemand userspace performance",
            scaling_available_frequencies=" ".join(map(str, sorted(steps, reverse=True))),
            scaling_setspeed=max(steps),
        )
        (folder / "scaling_cur_freq").symlink_to("scaling_setspeed")
        return self

    def add_pstate_policy(self, cpus=(0,), base=2_400_000, turbo=3_500_000):
        folder = self._add(cpus, "intel_pstate", 800_000, turbo, "powersave")
        write_files(
            folder,
            scaling_available_governors="performance powersave",
            scaling_setspeed="<unsupported>",
            scaling_cur_freq=1_834_217,
            base_frequency=base,
        )
        return self

    def add_range_policy(self, driver, low, high, cpus=(0,), **files):
        """A driver that takes the kernel's governors, but lists no speeds."""
        folder = self._add(cpus, driver, low, high, "schedutil")
        governors = "schedutil userspace performance"
        write_files(folder, scaling_available_governors=governors, scaling_setspeed=high, **files)
        return self

    def add_zone(self, zone, name, energy=0, wrap=262_143_328_850):
        folder = self.machine.sysfs / "class/powercap" / zone
        write_files(folder, name=name, energy_uj=energy, max_energy_range_uj=wrap)
        return folder / "energy_uj"

    def add_process(self, pid, name):
        write_files(self.machine.procfs / str(pid), comm=name)

    def set_boot_id(self, boot_id):
        write_files(self.machine.procfs / "sys/kernel/random", boot_id=boot_id)

    def set_online(self, cpus):
        overwrite(self.machine.cpu_dir / "online", ",".join(map(str, cpus)))

    def set_busy_ticks(self, ticks):
        """Write /proc/stat for the online CPUs, from the hundredths of a second of each."""
        rows = [f"cpu{cpu} {busy} 0 0 100 0 0 0 0 0 0" for cpu, busy in ticks.items()]
        self.machine.procfs.mkdir(exist_ok=True)
        draft = self.machine.procfs / "draft"
        draft.write_text("\n".join(["cpu  0 0 0 0 0 0 0 0 0 0", *rows, "intr 0\n"]))
        draft.replace(self.machine.procfs / "stat")

    def read(self, name, first_cpu=0):
        return read(self.policy(first_cpu) / name)

    def khz(self, first_cpu=0):
        return int(self.read("scaling_setspeed", first_cpu))

    def limits(self, first_cpu=0):
        return tuple(int(self.read(f"scaling_{end}_freq", first_cpu)) for end in ("min", "max"))

    def snapshot(self):
        return {path: read(path) for path in self.machine.cpu_dir.rglob("*") if path.is_file()}

    def _add(self, cpus, driver, low, high, governor):
        self.cpus += cpus
        everyone = ",".join(map(str, self.cpus))
        write_files(self.machine.cpu_dir, online=everyone, present=everyone)
        write_files(
            self.policy(cpus[0]),
            related_cpus=" ".join(map(str, cpus)),
            scaling_driver=driver,
            scaling_governor=governor,
            cpuinfo_min_freq=low,
            cpuinfo_max_freq=high,
            scaling_min_freq=low,
            scaling_max_freq=high,
        )
        return self.policy(cpus[0])
