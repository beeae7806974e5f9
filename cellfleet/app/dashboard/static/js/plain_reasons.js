// Why a figure is unknown, in a driver's words. Programs may rely on the API's own sentences, so those stay.

const PLAIN = Object.entries({
  "the charge has not yet moved far enough between well-known points":
    "the battery has not yet been charged or run down far enough to measure it",
  "the current has not yet changed enough to show the resistance":
    "it has not yet been driven hard enough to show the resistance",
  "voltage and current are not sampled together, and steady stretches are too few":
    "the logger reads voltage and current at different moments, which hides the resistance",
  "no crank or load step has been seen yet": "no engine start has been seen yet",
});

export const parsePlainly = (json) =>
  JSON.parse(PLAIN.reduce((text, [theirs, ours]) => text.replaceAll(`"${theirs}"`, `"${ours}"`), json));
