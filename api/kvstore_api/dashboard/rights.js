// What a token may do. This only chooses what the page offers. The node checks each request.

import { field } from "./bytes.js";

export class Rights {
  #grants;

  /** From the answer of /v1/token. */
  constructor({ grants }) {
    this.#grants = grants
      .map(({ role, ...grant }) => ({ prefix: field(grant, "prefix"), writes: role !== "read" }))
      .sort((a, b) => b.prefix.length - a.prefix.length);
    const all = this.#grants.map((grant) => grant.prefix).sort();
    /** Those that lie within no other. */
    this.prefixes = all.filter((prefix) => !all.some((other) => other !== prefix && prefix.startsWith(other)));
    this.seesCluster = this.reads("");
  }

  /** Of overlapping grants, the longest prefix counts. */
  #grantOf(key) {
    return this.#grants.find((grant) => key.startsWith(grant.prefix));
  }

  reads(key) {
    return Boolean(this.#grantOf(key));
  }

  writes(key) {
    return Boolean(this.#grantOf(key)?.writes);
  }

  writesSomeOf(prefix) {
    return this.writes(prefix) || this.#grants.some((grant) => grant.writes && grant.prefix.startsWith(prefix));
  }

  /** If the token reaches only parts of this prefix: those. */
  partsOf(prefix) {
    const parts = this.prefixes.filter((own) => own.startsWith(prefix));
    return this.reads(prefix) || !parts.length ? null : parts;
  }
}
