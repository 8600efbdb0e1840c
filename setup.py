"""Builds prada_fast._native with ninja. Everything else about the package is in pyproject.toml."""

import os
import platform
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import ninja
import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CSRC = Path(__file__).resolve().parent / "csrc"
# No -march=native and no -ffast-math: a wheel must run on any CPU and keep IEEE results.
# Contraction is off so that a multiply-add is fused only where the source says so.
FLAGS = [
    *("-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-pthread", f"-I{CSRC}"),
    *("-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-Wall", "-Wextra", "-Wshadow"),
]
X86_TARGETS = {"avx512": ["-mavx512f", "-mfma"], "avx2": ["-mavx2", "-mfma"]}
ARM_TARGETS: dict[str, list[str]] = {"neon": []}
TARGETS = {"x86_64": X86_TARGETS, "aarch64": ARM_TARGETS, "arm64": ARM_TARGETS}
# Turing, Ampere, Hopper and Blackwell, and Volta under CUDA 12. A binary also runs on later GPUs of
# its generation, and the newest one's PTX covers those to come.
ARCHITECTURES = [70, 75, 80, 90, 100, 120]
NVCC, WHY_NO_CUDA = runpy.run_path(str(CSRC / "cuda" / "toolkit.py"))["find_nvcc"]()


def nvcc_command(nvcc: str) -> list[str]:
    listed = subprocess.run([nvcc, "--list-gpu-arch"], capture_output=True, text=True).stdout
    offered = sorted(map(int, re.findall(r"compute_(\d+)", listed)))
    wanted = sorted(map(int, re.findall(r"\d+", os.environ.get("PRADA_FAST_CUDA", ""))))
    chosen = wanted or [number for number in ARCHITECTURES if number in offered]
    if not chosen or not set(chosen) <= set(offered):
        sys.exit(f"this nvcc builds {offered}; set PRADA_FAST_CUDA to some of these, or to off")
    codes = [f"-gencode=arch=compute_{number},code=sm_{number}" for number in chosen]
    codes.append(f"-gencode=arch=compute_{chosen[-1]},code=compute_{chosen[-1]}")
    host = "-Xcompiler=-fPIC,-fvisibility=hidden,-Wall,-Wextra"
    extra = shlex.split(os.environ.get("NVCCFLAGS", ""))
    return [nvcc, "-std=c++17", "-O3", f"-I{CSRC}", host, *codes, *extra]


def cuda_libraries(nvcc: str) -> list[str]:
    """The static runtime finds the driver when it is first used, so none is needed to import."""
    # nvcc may be a wrapper script, so ask it where its libraries are.
    plan = subprocess.run([nvcc, "--dryrun", "none.o"], capture_output=True, text=True).stderr
    folders = shlex.split("".join(re.findall(r"LIBRARIES=(.*)", plan)))
    return [*folders, "-lcudart_static", "-ldl", "-lrt", "-Wl,--exclude-libs,libcudart_static.a"]


def compile_commands() -> dict[Path, list[str]]:
    """Return the compiler and flags for each source file."""
    compiler = [*shlex.split(os.environ.get("CXX", "c++")), *FLAGS]
    compiler += shlex.split(os.environ.get("CXXFLAGS", ""))
    python = ["-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")]
    commands = {source: [*compiler, *python] for source in sorted(CSRC.glob("bindings/*.cpp"))}
    commands |= dict.fromkeys(sorted(CSRC.glob("cpu/*.cpp")), compiler)
    # Interleaving the tanh of several vectors is worth a fifth of a step. Clang does it unasked.
    version = subprocess.run([*compiler, "--version"], capture_output=True, text=True).stdout
    interleave = [] if "clang" in version else ["-fschedule-insns", "-fsched-pressure"]
    for name, flags in {**TARGETS.get(platform.machine(), {}), "portable": []}.items():
        commands[CSRC / "cpu" / "targets" / f"{name}.cpp"] = [*compiler, *interleave, *flags]
    if NVCC:
        sources = sorted([*CSRC.glob("cuda/*.cu"), *CSRC.glob("cuda/*.cpp")])
        return commands | dict.fromkeys(sources, nvcc_command(NVCC))
    print(f"prada_fast: building for the CPU only, because {WHY_NO_CUDA}", file=sys.stderr)
    absent = [*compiler, f'-DPRADA_WITHOUT_CUDA="{WHY_NO_CUDA}"']  # pip hides what a build prints
    return commands | {CSRC / "cuda" / "absent" / "backend.cpp": absent}


def link_command() -> list[str]:
    command = [*shlex.split(os.environ.get("CXX", "c++")), "@objects", "-shared", "-pthread"]
    if NVCC:
        command += cuda_libraries(NVCC)
    if sys.platform == "darwin":
        command += ["-undefined", "dynamic_lookup"]
    return command + shlex.split(os.environ.get("LDFLAGS", ""))


def ninja_file() -> str:
    def path(name: Path) -> str:
        return str(name).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")

    def tool(words: list[str]) -> str:
        return "  tool = " + shlex.join(words).replace("$", "$$")

    lines = ["rule compile", "  command = $tool -MD -MF $out.d -c $in -o $out"]
    lines += ["  depfile = $out.d", "  deps = gcc", "  description = compile $in"]
    lines += ["rule link", "  command = $tool -o $out", "  description = link $out"]
    lines += ["  rspfile = objects", "  rspfile_content = $in"]
    objects = []
    for source, command in compile_commands().items():
        objects.append("_".join(source.relative_to(CSRC).parts) + ".o")
        lines += [f"build {objects[-1]}: compile {path(source)}", tool(command)]
    lines += [f"build native.so: link {' '.join(objects)}", tool(link_command())]
    return "\n".join(lines) + "\n"


class NinjaBuild(build_ext):
    def build_extension(self, ext: Extension) -> None:
        folder = Path(self.build_temp)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "build.ninja").write_text(ninja_file())
        program = shutil.which("ninja", path=ninja.BIN_DIR) or "ninja"
        subprocess.run([program, "-C", str(folder)], check=True)
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(folder / "native.so", target)


setup(ext_modules=[Extension("prada_fast._native", sources=[])], cmdclass={"build_ext": NinjaBuild})
