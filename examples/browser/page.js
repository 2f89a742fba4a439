import { readTable } from "./table.js";
import { drawTrace } from "./trace.js";

const LARGEST_FILE = 100e6;
const element = id => document.getElementById(id);
const create = (tag, properties) => Object.assign(document.createElement(tag), properties);
// Never 0.00 or 1.00, which would read as certainty.
const rounded = p => p < 0.01 ? "<0.01" : p > 0.99 ? ">0.99" : p.toFixed(2);

async function loadModel() {
  const ort = await import("./node_modules/onnxruntime-web/dist/ort.wasm.min.mjs");
  const about = await (await fetch("model/record.json", { cache: "no-cache" })).json();
  const graph = await (await fetch("model/record.onnx", { cache: "no-cache" })).arrayBuffer();
  ort.env.wasm.numThreads = 1; // more would need headers that a plain file server does not send
  const session = await ort.InferenceSession.create(graph);
  const run = (signal, length) => session.run({ signal: new ort.Tensor("float32", signal, [about.leads.length, length]) });
  await run(new Float32Array(about.leads.length), 1); // so that the first ECG does not wait for the compiler
  return { about, run };
}

function showProbabilities(id, names, values) {
  element(id).hidden = names.length === 0;
  element(id).tBodies[0].replaceChildren(...names.map((name, place) => {
    const row = create("tr");
    for (const content of [name, create("progress", { value: values[place] }), rounded(values[place])]) row.insertCell().append(content);
    return row;
  }));
}

function show(name, verdict, detail, notes = []) {
  element("result").hidden = false;
  element("name").textContent = name;
  Object.assign(element("verdict"), { textContent: verdict, className: verdict.startsWith("MI") ? "mi" : "" });
  element("detail").textContent = detail;
  element("notes").replaceChildren(...notes.map(textContent => create("li", { textContent })));
  for (const id of ["walls", "sites", "paper"]) element(id).hidden = true;
}

async function judge(file, { about, run }) {
  if (file.size > LARGEST_FILE) throw new Error("The file is too large for this page. Use mi-dl predict --window.");
  const table = readTable(await file.text(), about.leads, about.fs, element("unit").value);
  const result = await run(table.signal, table.length);
  const notes = [...about.warnings];
  if (!table.timed) notes.push(`The file has no time column, and was read at ${about.fs} Hz. At another rate the result is void.`);
  if (table.present.length < about.leads.length) notes.push(`Only ${table.present.join(", ")} were found in the file.`);
  if (result.usable.data[0]) {
    const [probability] = result.mi_probability.data, sites = result.site_probabilities.data;
    const site = about.sites[sites.indexOf(Math.max(...sites))];
    const verdict = result.mi.data[0] ? `MI${site ? `, site ${site}` : ""}` : "No MI detected";
    show(file.name, verdict, `Probability of MI ${rounded(probability)}; ${result.r_peaks.size} beats found.`, notes);
    showProbabilities("walls", about.walls, result.walls.data);
    showProbabilities("sites", about.sites, sites);
    element("result").dataset.probability = probability;
  } else {
    const causes = "It is noise or flat, has too few beats or leads, or is in another unit. mi-dl predict names the cause.";
    show(file.name, "No prediction: the signal is not usable", causes, notes);
  }
  drawTrace(element("trace"), table, about.leads, about.fs, result.r_peaks.data);
  element("paper").hidden = false;
}

const model = loadModel();
let queue = model.then(({ about }) => {
  element("model").textContent = `${about.method} takes 5 s to 2 minutes at ${about.fs} Hz, under a line of lead names.`;
  document.body.dataset.state = "ready";
}, error => {
  element("model").textContent = `The runtime or the model did not load (${error.message}). Follow README.md in this folder.`;
  document.body.dataset.state = "failed";
});

let current;
// One file after the other, so that a prediction never stands beside another file's trace.
function open(file) {
  if (!(current = file ?? current)) return;
  const own = current;
  queue = queue.then(async () => {
    document.body.dataset.state = "working";
    delete element("result").dataset.probability;
    try {
      await judge(own, await model);
    } catch (error) {
      show(own.name, "No prediction: the file was not read", error.message);
    }
    document.body.dataset.state = "done";
  });
}

addEventListener("dragover", event => event.preventDefault());
addEventListener("drop", event => {
  event.preventDefault();
  open(event.dataTransfer.files[0]);
});
element("file").addEventListener("change", event => {
  open(event.target.files[0]);
  event.target.value = ""; // or the same file, once mended, would not be read again
});
element("unit").addEventListener("change", () => open());
