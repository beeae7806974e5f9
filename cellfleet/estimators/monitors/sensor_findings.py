"""What the screen found wrong with a current, in the words of both the quality report and the alerts."""

from cellfleet.estimators.core.validity import Verdict

CURRENT_FAULTS = {
    Verdict.FROZEN: (
        "The same current and voltages keep arriving with new times, so they were left out. "
        "Restart the logger or gateway, and check its link to the battery."
    ),
    Verdict.STUCK: (
        "The current is stuck at one value while the voltage shows that charge is moving, so it was left out. "
        "Check the current sensor and its wiring, and that no load or charger bypasses it."
    ),
    Verdict.WRAPPED: (
        "The current wraps round: it overflows a 16-bit number, and arrives too large or with the wrong sign. "
        "It was put right where that was certain. Have the logger read it as a signed number with a wider range."
    ),
    Verdict.DEAD_BAND: (
        "The voltage keeps falling while the current reads zero, so small currents are probably lost in a dead band. "
        "Lower the sensor's zero threshold, and look for a load that bypasses it."
    ),
}
