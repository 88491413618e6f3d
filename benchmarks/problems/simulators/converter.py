"""Electronics, by ngspice: a bridge rectifier on 24 V at 50 Hz, with a line choke and a π filter, feeding 15 Ω."""

import math
import re
import subprocess

import mfosemo_jax as mf

_STEPS = (200, 2000)  # the least number of time steps in ten cycles
_CIRCUIT = """rectifier
V1 a b SIN(0 34 50)
Rline a c {resistor}
Lline c d {line}
Rdamp c d 1k
D1 d p diode
D2 b p diode
D3 0 d diode
D4 0 b diode
Rleak b 0 100k
C1 p 0 {first}
L1 p q {choke}
Rwire q out {wire}
C2 out 0 {second}
Rload out 0 15
.model diode D(IS=1e-8 N=1.7 RS=0.03 CJO=1n)
.options method=gear reltol={tolerance}
.control
tran {step} 0.2 0 {step}
let drawn = -(v(a) - v(b)) * i(V1)
let size = abs(i(V1))
meas tran ripple PP v(out) from=0.18 to=0.2
meas tran output AVG v(out) from=0.18 to=0.2
meas tran power AVG drawn from=0.18 to=0.2
meas tran current RMS i(V1) from=0.18 to=0.2
meas tran inrush MAX size
quit
.endc
.end
"""

# The parts are in ohms, and as the logarithms of henries and farads.
INPUTS = {
    "resistor": (0.1, 3),
    "log10_line": (-4, -1.5),
    "log10_first": (-4.3, -2.3),
    "log10_choke": (-3, -1),
    "log10_second": (-4.3, -2.3),
}
OUTPUTS = (
    mf.Objective("ripple", _STEPS),
    mf.Objective("power_factor", _STEPS, maximize=True),
    mf.Constraint("inrush", _STEPS, upper=12),
    mf.Constraint("output", _STEPS, lower=21),
)


def run(level: int, resistor: float, *logs: float) -> tuple[float, float, float, float]:
    """The last cycle's ripple (V) and power factor, the largest current from the start (A), and the mean output (V)."""
    line, first, choke, second = (10**log for log in logs)
    parts = {"resistor": resistor, "line": line, "first": first, "choke": choke, "second": second}
    netlist = _CIRCUIT.format(**parts, wire=5 * choke**0.5, step=0.2 / _STEPS[level], tolerance=(1e-2, 1e-3)[level])
    printed = subprocess.run(["ngspice", "-n", "-b"], input=netlist, capture_output=True, text=True).stdout
    found = {name: float(value) for name, value in re.findall(r"^(\w+) += +(\S+e[+-]\d+)", printed, re.MULTILINE)}
    if not found.get("current"):  # the solver gave up before the last cycle
        return (math.nan,) * 4
    return found["ripple"], found["power"] / (found["current"] * 34 / 2**0.5), found["inrush"], found["output"]
