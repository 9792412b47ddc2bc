// Runs a bundle with onnxruntime-web, and prints the match at working resolution as JSON.
//
//   node match.js BUNDLE SOURCE.json TARGET.json
//
// A shape's file holds its arrays by name, each as {type, dims, data}; see write_shape.py.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { InferenceSession, Tensor, env } from "onnxruntime-web";

env.wasm.numThreads = 1;
const [bundle, ...files] = process.argv.slice(2);
const load = async (name) => InferenceSession.create(await readFile(join(bundle, name)));
const feed = (session, find) => Object.fromEntries(session.inputNames.map((n) => [n, find(n)]));
const [extractor, matcher] = [await load("extractor.onnx"), await load("match.onnx")];

async function encoded(file) {
  const shape = {};
  for (const [name, { type, dims, data }] of Object.entries(JSON.parse(await readFile(file)))) {
    shape[name] = new Tensor(type, type === "int64" ? data.map(BigInt) : data, dims);
  }
  return { ...shape, ...(await extractor.run(feed(extractor, (name) => shape[name]))) };
}

const shapes = { source: await encoded(files[0]), target: await encoded(files[1]) };
const outputs = await matcher.run(
  feed(matcher, (name) => {
    const [, side, field] = name.match(/^(source|target)_(.+)$/);
    return shapes[side][field].reshape([1, ...shapes[side][field].dims]); // a batch of one pair
  }),
);
const lists = Object.entries(outputs).map(([name, { data }]) => [name, Array.from(data, Number)]);
console.log(JSON.stringify(Object.fromEntries(lists)));
