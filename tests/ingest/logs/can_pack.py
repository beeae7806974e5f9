"""A made-up pack on a CAN bus, encoded by cantools, which shares no decoding with the reader."""

import can
import cantools
import numpy as np

START_S = 1_700_000_000.0
OHMS = np.array([1.0, 1.2, 1.4, 1.6]) / 1000
DBC = """VERSION ""
BU_: BMS
BO_ 256 Pack: 8 BMS
 SG_ PackCurrent : 7|16@0- (0.1,0) [0|0] "A" BMS
 SG_ PackVoltage : 16|16@1+ (0.01,0) [0|0] "V" BMS
 SG_ ChargeCurrentLimit : 32|8@1+ (1,0) [0|0] "A" BMS
BO_ 257 Cells: 5 BMS
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" BMS
 SG_ Cell1 m0 : 8|16@1+ (1,0) [0|0] "mV" BMS
 SG_ Cell2 m0 : 24|16@1+ (1,0) [0|0] "mV" BMS
 SG_ Cell3 m1 : 8|16@1+ (1,0) [0|0] "mV" BMS
 SG_ Cell4 m1 : 24|16@1+ (1,0) [0|0] "mV" BMS
 SG_ CellMax m2 : 8|16@1+ (1,0) [0|0] "mV" BMS
 SG_ Temp1 m2 : 24|8@1+ (1,-40) [0|0] "°C" BMS
 SG_ Temp2 m2 : 32|8@1+ (1,-40) [0|0] "°C" BMS
"""


def drive(seconds=30, sign=1):
    """The current comes at 20 Hz and changes each second. Each page comes once a second."""
    database, frames = cantools.database.load_string(DBC, "dbc"), []

    def send(time_s, name, **signals):
        message = database.get_message_by_name(name)
        data = message.encode(signals)
        frames.append(can.Message(START_S + time_s, message.frame_id, False, channel=0, data=data))

    for second, current_a in enumerate(np.random.default_rng(0).integers(-100, 40, seconds)):
        cells_mv = np.round(1000 * (3.8 + current_a * OHMS))
        for tick in range(20):
            pack = {"PackCurrent": sign * int(current_a), "PackVoltage": cells_mv.sum() / 1000}
            send(second + tick / 20, "Pack", **pack, ChargeCurrentLimit=50)
            page = {
                2: {"Page": 0, "Cell1": cells_mv[0], "Cell2": cells_mv[1]},
                8: {"Page": 1, "Cell3": cells_mv[2], "Cell4": cells_mv[3]},
                14: {"Page": 2, "CellMax": cells_mv.max(), "Temp1": 21, "Temp2": -5},
            }.get(tick)
            if page:
                send(second + tick / 20 + 0.01, "Cells", **page)
    return frames


def candump(frames):
    return "".join(f"({each.timestamp:.6f}) can0 {each.arbitration_id:03X}#{each.data.hex()}\n" for each in frames)


def slopes_ohm(samples):
    """Of each cell's voltage against the current in the same sample."""
    read = np.isfinite(samples.voltage_v + samples.current_a)
    return np.array(
        [
            np.polyfit(samples.current_a[rows, 0], cell[rows], 1)[0]
            for cell, rows in zip(samples.voltage_v.T, read.T, strict=True)
        ]
    )
