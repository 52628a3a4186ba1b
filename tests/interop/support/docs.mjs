// Code blocks from the docs, so that what is tested is what a reader copies.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'

/** The block whose opening fence has `name` after its language. */
export function snippet(page, name) {
  const text = readFileSync(new URL(`../../../docs/${page}`, import.meta.url), 'utf8')
  const blocks = [...text.matchAll(/^( *)```\w+ (\S+)\n(.*?)^\1```$/gms)]
  const named = blocks.filter((block) => block[2] === name)
  assert.equal(named.length, 1, `docs/${page} must have one block named ${name}`)
  const [, indent, , code] = named[0]
  return code.replace(new RegExp(`^${indent}`, 'gm'), '')
}

/** Fills in what a reader has to. Each placeholder must be there. */
export function filledIn(text, values) {
  for (const [placeholder, value] of Object.entries(values)) {
    assert(text.includes(placeholder), `no ${placeholder} in:\n${text}`)
    text = text.replaceAll(placeholder, value)
  }
  return text
}
