// Draws the samples as they are, on a grid of 0.2 s by 0.5 mV.

const SQUARE = 20, PER_SECOND = 5 * SQUARE, PER_MILLIVOLT = 2 * SQUARE;
const MARGIN = 2 * SQUARE, ROW = 4 * SQUARE;

export function drawTrace(canvas, table, leads, fs, peaks) {
  const across = sample => MARGIN + sample / fs * PER_SECOND;
  canvas.width = across(table.length);
  canvas.height = ROW * table.present.length + MARGIN;
  const pen = canvas.getContext("2d");
  pen.fillStyle = "#f3cdc9";
  for (let x = MARGIN; x < canvas.width; x += SQUARE) pen.fillRect(x, 0, 1, canvas.height);
  for (let y = 0; y < canvas.height; y += SQUARE) pen.fillRect(MARGIN, y, canvas.width, 1);
  pen.fillStyle = "#0072b2";
  for (const peak of peaks) pen.fillRect(across(Number(peak)) - 1, 0, 3, 10);

  pen.fillStyle = pen.strokeStyle = "#111";
  pen.font = "bold 14px sans-serif";
  table.present.forEach((lead, place) => {
    const start = leads.indexOf(lead) * table.length, middle = SQUARE + ROW * (place + 0.5);
    const samples = table.signal.subarray(start, start + table.length);
    // Each lead begins in the middle of its row, whatever its offset.
    const zero = middle + (samples.find(Number.isFinite) ?? 0) * PER_MILLIVOLT;
    pen.fillText(lead, 0, middle + 5);
    pen.beginPath();
    samples.forEach((value, sample) => {
      pen[Number.isFinite(samples[sample - 1]) ? "lineTo" : "moveTo"](across(sample), zero - value * PER_MILLIVOLT);
    });
    pen.stroke();
  });
}
