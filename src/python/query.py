"""Prints what mochi has to know of this interpreter, as JSON. It runs on any Python 3."""

import json
import os
import platform
import re
import struct
import sys
import sysconfig


def spelled(version):
    text = "%d.%d.%d" % tuple(version[:3])
    if version.releaselevel != "final":
        text += version.releaselevel[0].replace("c", "rc") + str(version.serial)
    return text


def versioned(name, text):
    major, minor = re.search(r"(\d+)\.(\d+)", text).groups()
    return {"name": name, "major": int(major), "minor": int(minor)}


def linux():
    try:
        return versioned("manylinux", os.confstr("CS_GNU_LIBC_VERSION"))
    except (OSError, TypeError, ValueError):
        pass
    # musl tells its version only when its loader is run by itself.
    import subprocess

    with open("/proc/self/maps") as maps:
        loader = re.search(r"/\S*ld-musl\S*", maps.read()).group()
    said = subprocess.run([loader], stderr=subprocess.PIPE, universal_newlines=True).stderr
    return versioned("musllinux", said.split("Version", 1)[1])


def system():
    if sys.platform == "linux":
        return linux()
    if sys.platform == "darwin":
        return versioned("macos", platform.mac_ver()[0])
    return None


def processor():
    machine = platform.machine()
    # A 32-bit Python may run on a 64-bit kernel.
    if struct.calcsize("P") == 4:
        return {"x86_64": "i686", "aarch64": "armv7l"}.get(machine, machine)
    return machine


json.dump(
    {
        "markers": {
            "implementation_name": sys.implementation.name,
            "implementation_version": spelled(sys.implementation.version),
            "os_name": os.name,
            "platform_machine": platform.machine(),
            "platform_python_implementation": platform.python_implementation(),
            "platform_release": platform.release(),
            "platform_system": platform.system(),
            "platform_version": platform.version(),
            "python_full_version": spelled(sys.version_info),
            "python_version": "%d.%d" % sys.version_info[:2],
            "sys_platform": sys.platform,
        },
        "platform": {"os": system(), "arch": processor()},
        "version": sys.version_info[:2],
        "implementation_version": sys.implementation.version[:2],
        "is_free_threaded": bool(sysconfig.get_config_var("Py_GIL_DISABLED")),
    },
    sys.stdout,
)
