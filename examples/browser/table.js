// Reads a plain CSV of named leads, and refuses what it would have to guess.

const MILLIVOLTS_IN = { mv: 1, uv: 0.001, v: 1000 };
const SECONDS_IN = { s: 1, ms: 0.001 };
const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
const SAME_RATE = 0.005;
const SHORTEST_SECONDS = 5, LONGEST_SECONDS = 121;

function nameAndUnit(label) {
  const plain = label.toLowerCase().replace(/[µμ]/g, "u");
  const [, name, inBrackets, suffix] = plain.match(/^(.*?)\s*(?:[([](.*)[)\]]|_(m?s|[mu]?v))?$/);
  return { name, unit: inBrackets ?? suffix };
}

function checkRate(times, unit, fs) {
  if (!Object.hasOwn(SECONDS_IN, unit)) throw new Error(`The time is in "${unit}". Give it in s or ms.`);
  const rate = (times.length - 1) / ((times.at(-1) - times[0]) * SECONDS_IN[unit]);
  if (!(Math.abs(rate / fs - 1) <= SAME_RATE)) {
    throw new Error(`Read in ${unit}, the time column gives ${+rate.toPrecision(4)} Hz, but this model takes ${fs} Hz. `
      + "Check the column, or export the model again with that rate after --fs.");
  }
}

// As in 998, 999, 1.002: whole numbers whose thousands separator was taken for a decimal mark.
function hasThousandsSeparator(values) {
  const sizes = values.map(Math.abs), fractions = sizes.filter(size => size % 1 > 0);
  return fractions.length > 0 && fractions.every(size => size >= 1 && size < 66) && sizes.some(size => size > 200);
}

// The rows of `signal` are `leads`, in mV. A lead that the file lacks stays zero, and an empty cell is NaN.
export function readTable(text, leads, fs, defaultUnit) {
  const lines = text.trimEnd().split(/\r\n|\r|\n/);
  const delimiter = ["\t", ";"].find(mark => lines[0].includes(mark)) ?? ",";
  const [header, ...rows] = lines.map(line => line.split(delimiter).map(cell => cell.trim().replace(/^"(.*)"$/, "$1")));
  const labels = header.map(nameAndUnit);

  function column(place) {
    return rows.map((cells, row) => {
      if (cells.length !== header.length) {
        throw new Error(`Line ${row + 2} has ${cells.length} cells where the first has ${header.length}. Correct or remove it.`);
      }
      const cell = cells[place].replace(",", ".");
      if (NUMBER.test(cell)) return Number(cell);
      if (/^(nan)?$/i.test(cell)) return NaN;
      throw new Error(`Line ${row + 2} has no number for ${header[place]}. Correct it, or leave the cell empty.`);
    });
  }

  const signal = new Float32Array(leads.length * rows.length);
  const present = leads.filter((lead, row) => {
    const places = [...labels.keys()].filter(place => labels[place].name === lead.toLowerCase());
    if (places.length > 1) throw new Error(`Two columns are named ${lead}. Remove or rename one.`);
    if (places.length === 0) return false;
    const unit = labels[places[0]].unit ?? defaultUnit;
    if (!Object.hasOwn(MILLIVOLTS_IN, unit)) throw new Error(`Lead ${lead} is in "${unit}". Export it in mV or µV.`);
    const values = column(places[0]);
    if (hasThousandsSeparator(values)) throw new Error(`Lead ${lead} has thousands separators. Save the numbers without.`);
    signal.set(values.map(value => value * MILLIVOLTS_IN[unit]), row * rows.length);
    return true;
  });
  if (present.length === 0) throw new Error(`The first line names no lead. Name the columns there, as ${leads.join(", ")}.`);

  const time = labels.findIndex(label => ["time", "t", "seconds"].includes(label.name));
  if (time >= 0) checkRate(column(time), labels[time].unit ?? "s", fs);
  const seconds = rows.length / fs;
  if (seconds < SHORTEST_SECONDS || seconds > LONGEST_SECONDS) {
    throw new Error(`At ${fs} Hz it lasts ${seconds.toFixed(1)} s, and the model takes 5 s to 2 minutes. `
      + "Check the rate, or use mi-dl predict --window.");
  }
  return { signal, length: rows.length, present, timed: time >= 0 };
}
