"""Builds FMUs with gcc. `build_fmu` gives the vehicle of `support`, with a mass and some faults as parameters."""

import re
import subprocess
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import fmpy
from support import program

SOURCE = Path(__file__).parent / "agents" / "oscillator.c"
FAULTS = ["none", "status", "segfault", "abort", "exit", "hang", "nan", "chatter", "end"]


@cache
def compiled(path, version, **macros):
    source = path.read_text()
    # FMPy wants every function of the standard to exist.
    header = Path(fmpy.__file__).with_name("c-code") / f"fmi{version}Functions.h"
    functions = set(re.findall(rf"#define (fmi{version}\w+) +fmi{version}FullName", header.read_text()))
    source += "".join(
        f"int {name}() {{ return OK; }}\n"
        for name in sorted(functions)
        if f"{name}(" not in source and f"({name}," not in source
    )
    flags = [f"-D{name}={value:d}" for name, value in macros.items()]
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "library")
        command = [program("gcc"), "-std=gnu11", "-w", "-shared", "-fPIC", *flags, "-x", "c", "-", "-o", built]
        subprocess.run(command, input=source, text=True, check=True)
        return built.read_bytes()


def oscillator_variables(version, sealed, names, array):
    def variable(name, reference, causality, start=None, kind="real", more="", inner=""):
        tag = {"real": ("Real", "Float64"), "whole": ("Integer", "Int32")}[kind][version - 2]
        common = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        if causality == "parameter":
            common += ' variability="fixed"'
        if start is not None:
            more += f' start="{start}"'
            common += ' initial="exact"' * (causality == "output")
        if version == 2:
            return f"<ScalarVariable {common}><{tag} {more}/></ScalarVariable>"
        return f"<{tag} {common} {more}>{inner}</{tag}>"

    start = None if sealed else 0
    outputs = [variable(names[0], 0, "output", start), variable(names[1], 1, "output", start)]
    variables = [
        *([variable("x", 8, "output", start, inner='<Dimension start="2"/>')] if array else outputs),
        *(variable(name, reference, "input", 0) for reference, name in enumerate(names[2:], 2)),
        variable("mass", 4, "parameter", 1, more='min="0.01"'),
        variable("drift", 5, "parameter", 0),
        variable("fault_at", 6, "parameter", 0),
        variable("fault", 7, "parameter", 0, "whole"),
    ]
    return "".join(variables)


def write_fmu(path, version, variables, library, *, once=False, interface="CoSimulation", platform="", attributes=""):
    token = "guid" if version == 2 else "instantiationToken"
    attributes += f' canBeInstantiatedOnlyOncePerProcess="{str(once).lower()}"'
    description = (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="pump" {token}="1">'
        f'<{interface} modelIdentifier="pump" {attributes}/>'
        f"<ModelVariables>{variables}</ModelVariables><ModelStructure/></fmiModelDescription>"
    )
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr(f"binaries/{platform}/pump{fmpy.sharedLibraryExtension}", library)
    return str(path)


def build_fmu(path, version=2, *, sealed=False, once=False, names="x1 x2 u w", array=False, **options):
    """`names` are those of the two outputs and then of the inputs, of which the disturbance may be left out."""
    variables = oscillator_variables(version, sealed, names.split(), array)
    library = compiled(SOURCE, version, FMI=version, SEALED=sealed, ONCE=once)
    return write_fmu(path, version, variables, library, once=once, **options)
