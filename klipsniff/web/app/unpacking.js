// The data inside a report, as web/report.py packs it. An array follows the recipe of store/packing.py.

const ARRAY_TYPES = {
  b1: Uint8Array, u1: Uint8Array, i1: Int8Array, u2: Uint16Array, i2: Int16Array,
  u4: Uint32Array, i4: Int32Array, i8: BigInt64Array, f8: Float64Array,
};

async function unpackData(text) {
  const letters = atob(text);
  const packed = new Uint8Array(letters.length);
  for (let at = 0; at < packed.length; at++) packed[at] = letters.charCodeAt(at);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const end = bytes.indexOf(10);
  const arrays = bytes.subarray(end + 1);
  return JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)), (_, value) => (value?.$array ? unpackArray(value.$array, arrays) : value));
}

function unpackArray({ shape: [count], stored, least, first, scale, known, offset, size }, arrays) {
  if (known === 0) return new Float64Array(count).fill(NaN);
  const maskBytes = known === null ? 0 : Math.ceil(count / 8);
  const own = stored ? new ARRAY_TYPES[stored.slice(1)](arrays.slice(offset + maskBytes, offset + size).buffer) : null;
  const values = new Float64Array(known ?? count);
  const skipped = first === null ? 0 : 1;
  for (let at = 0, sum = first; at < values.length; at++) {
    const number = at < skipped ? 0 : least + (own ? Number(own[at - skipped]) : 0);
    values[at] = (skipped ? (sum += number) : number) / (scale || 1);
  }
  if (known === null) return values;
  let next = 0;
  return Float64Array.from({ length: count }, (_, at) => ((arrays[offset + (at >> 3)] >> (7 - (at & 7))) & 1 ? values[next++] : NaN));
}
