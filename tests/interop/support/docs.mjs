// Code blocks from the docs, so that what is tested is what a reader copies.
import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { output, scratch } from './process.mjs'

export const page = (file) => readFileSync(new URL(`../../../docs/${file}`, import.meta.url), 'utf8')

/** A file of docs/examples. */
export const example = (name) => page(`examples/${name}`)

/** The block whose opening fence has `name` after its language. */
export function snippet(file, name) {
  const blocks = [...page(file).matchAll(/^( *)```\w+ (\S+)\n(.*?)^\1```$/gms)]
  const named = blocks.filter((block) => block[2] === name)
  assert.equal(named.length, 1, `docs/${file} must have one block named ${name}`)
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

/** Type-checks and compiles TypeScript `files`, in a folder from which they find node_modules. */
export async function compile(files) {
  const local = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))
  const cwd = scratch(local('snippets-'))
  for (const [name, code] of Object.entries(files)) writeFileSync(join(cwd, name), code)
  const flags = '--strict --skipLibCheck --module nodenext --target es2022 --types node'.split(' ')
  const tsc = local('node_modules/typescript/bin/tsc')
  await output(process.execPath, [tsc, ...flags, ...Object.keys(files)], { cwd })
  return cwd
}
