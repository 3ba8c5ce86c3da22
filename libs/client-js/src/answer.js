const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** A task's answer so far. It is also kept as UTF-8, since `task.text` counts in bytes. */
export class Answer {
  text = "";
  #bytes = new Uint8Array();
  #length = 0;

  /** @param {string} text */
  add(text) {
    const added = encoder.encode(text);
    const length = this.#length + added.length;
    if (length > this.#bytes.length) {
      const grown = new Uint8Array(length * 2);
      grown.set(this.#bytes);
      this.#bytes = grown;
    }
    this.#bytes.set(added, this.#length);
    this.#length = length;
    this.text += text;
  }

  /**
   * What an edit adds. It may be older than our last read, and then overlaps what we have. `undefined` if it
   * leaves a gap or contradicts that.
   * @type {(offset: number, text: string) => string | undefined}
   */
  newIn(offset, text) {
    if (offset > this.#length) return undefined;
    const edit = encoder.encode(text);
    const known = this.#bytes.subarray(offset, Math.min(this.#length, offset + edit.length));
    if (!known.every((byte, index) => byte === edit[index])) return undefined;
    return decoder.decode(edit.subarray(known.length));
  }
}
