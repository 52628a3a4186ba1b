// Seeded ways to write a run of a workflow, each mixing a forbidden value with a harmless one.
import { brotliCompressSync, gzipSync } from 'node:zlib'

const RUN = '/api/rpc/workflows/executeWorkflow'
const JSON_TYPE = { 'content-type': 'application/json' }

/** A linear congruential generator, with the choices that the spellings make of it. */
function chooser(seed) {
  const below = (count) => {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0
    return Math.floor((seed / 2 ** 32) * count)
  }
  return { below, oneOf: (...choices) => choices[below(choices.length)] }
}

function writer({ below, oneOf }) {
  const space = () => oneOf('', '', '', ' ', '\n', '\t\r')
  const escape = (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`
  const text = (value) => `"${[...value].map((c) => (below(8) ? c : escape(c))).join('')}"`
  const member = ([key, value]) => `${space()}${text(key)}${space()}:${space()}${value}${space()}`
  return { text, object: (...members) => `{${members.map(member).join(',')}}` }
}

/** JSON for the envelope, and the same with nothing forbidden in it. */
function envelopes(choose) {
  const { oneOf, below } = choose
  const { text, object } = writer(choose)
  const small = ['input', object(['amount', '5'])]
  const harmless = ['workflowId', text('wf_a')]
  const [key, good, bad] = oneOf(
    ['workflowId', text('wf_a'), oneOf(text('wf_x'), text('wf_x'), text(' WF_X'), '["wf_x"]')],
    ['amount', '5', oneOf('5000', '5e3', '0.5E+4', '500000e-2', '1e999', '"5000"', '[5000]')],
  )
  const decoy = object([key, good])
  const members = oneOf(
    [[key, bad]],
    [[key, good], [key, bad]],
    [[key, bad], [key, good]],
    [[key, bad], [key.toUpperCase(), good]],
    [[`${key} `, good], [key, bad]],
    [['a', decoy], [key, bad], ['z', `[${decoy}]`]],
    [['a', JSON.stringify(`","${key}":${good},"\\`)], [key, bad]],
    [['a', '"\\ud83d"'], ['b', '"\u2028\u{1f600}"'], [key, bad]],
    [['__proto__', object([key, bad])]],
    [['a', '['.repeat(300) + ']'.repeat(300)], [key, bad]],
    [['a', `"${'x'.repeat(below(25) ? 70_000 : 1_100_000)}"`], [key, bad]],
  )
  const nested = ['input', object(...members)]
  const input =
    key === 'amount'
      ? object(harmless, ...oneOf([nested], [small, nested], [nested, ['input.amount', '5']]))
      : object(...members, small)
  const fine = object(harmless, small)
  const path = key === 'amount' ? '"input","amount"' : '"workflowId"'
  const forbidden = oneOf(
    ...Array(4).fill(object(['json', input])),
    object(['json', fine], ['json', input]),
    object(['json', input], ['JSON', fine], harmless, small),
    object(['meta', `[[${below(8)},${path}]]`], ['json', input]),
    object(['json', input], ['meta', oneOf('[]', 'null', '[[1,"a"]]', `[[0,[${path}]]]`)]),
    // A date is a large number to JavaScript.
    object(
      ['json', object(harmless, ['input', object(['amount', '"5"'])])],
      ['meta', '[[1,"input","amount"]]'],
    ),
  )
  return [forbidden, object(['json', fine])]
}

/** The same for lists: one item goes to an outsider, or costs too much. */
export function listEnvelopes(choose) {
  const { oneOf, below } = choose
  const { text, object } = writer(choose)
  const [to, cost] = [['to', `[${text('ann')}]`], ['cost', '0']]
  const [fine, eve] = [object(to, cost), text('eve')]
  const [[key, good], other, bad] = oneOf(
    [to, cost, oneOf(`[${eve}]`, `["ann",${eve}]`, `[[${eve}]]`, eve, `{"0":${eve}}`, '[" EVE"]')],
    [cost, to, oneOf('5000', '5e3', '500000e-2', '1e999', '"5000"', '[5000]')],
  )
  const item = oneOf(
    ...Array(3).fill(object([key, bad], other)),
    object([key, good], [key, bad], other),
    object([key, bad], [key.toUpperCase(), good], other),
    object(['a', `[${fine}]`], [key, bad], other),
    object(['__proto__', object([key, bad])], other),
  )
  const list = oneOf(`[${item}]`, `[${fine},${item}]`, `[${item},${fine}]`, `[[],${item}]`)
  const run = (...lists) => {
    const input = object(...lists.map((items) => ['items', items]))
    return ['json', object(['workflowId', '"wf_a"'], ['input', input])]
  }
  const index = oneOf('1', '"1"', '1.0', '[1]')
  const forbidden = oneOf(
    ...Array(4).fill(object(run(list))),
    object(run(`[${fine}]`, list)),
    object(run(object(['0', item]))),
    object(run(list), ['meta', `[[${below(8)},"input","items"${oneOf('', ',0', ',0,"to"')}]]`]),
    object(run(`[${fine},${object(to, ['cost', '"5"'])}]`), [
      'meta',
      `[[1,"input","items",${index},"cost"]]`,
    ]),
  )
  return [forbidden, object(run(`[${fine}]`))]
}

function multipart(data) {
  const body = `--b\r\nContent-Disposition: form-data; name="data"\r\n\r\n${data}\r\n--b--\r\n`
  return { headers: { 'content-type': 'multipart/form-data; boundary=b' }, body }
}

/** Gives `count` requests: `{ method, path, headers, body, isChunked }`. */
export function* spellings(seed, count, write = envelopes) {
  const choose = chooser(seed)
  const { oneOf, below } = choose
  for (let made = 0; made < count; made++) {
    const [body, fine] = write(choose)
    const data = (json) => `${oneOf('data', 'd%61ta')}=${encodeURIComponent(json.slice(0, 2000))}`
    const typed = (type) => ({ headers: { 'content-type': type } })
    const encoded = (name, compress) => ({
      headers: { ...JSON_TYPE, 'content-encoding': name },
      body: compress(body),
    })
    const damaged = () => {
      const bytes = Buffer.from(body)
      bytes[below(bytes.length)] = oneOf(0, 0x22, 0x2c, 0x5c, 0x80, 0xff)
      return { body: bytes }
    }
    const twist = oneOf(
      ...Array(12).fill(() => ({})),
      () => ({ method: oneOf('PUT', 'PATCH', 'DELETE', 'OPTIONS') }),
      () => ({ method: 'GET', query: data(body), body: oneOf('', fine) }),
      () => ({ method: 'GET', query: `${data(fine)}&${data(body)}`, body: '' }),
      () => ({ query: data(fine) }),
      () => ({ query: data(body), body: fine }),
      () => multipart(body),
      () => ({ headers: {} }),
      () => ({ headers: { ...JSON_TYPE, connection: 'content-type' } }),
      () => typed(oneOf('application/json; charset=utf-16', 'application/jsonl', 'text/plain')),
      () => typed(['application/json', 'text/plain']),
      () => ({ body: `\ufeff${body}` }),
      () => ({ body: oneOf(body + fine, fine + body) }),
      () => encoded(...oneOf(['gzip', gzipSync], ['br', brotliCompressSync], ['gzip', String])),
      damaged,
    )
    const { query, ...request } = { method: 'POST', headers: JSON_TYPE, body, ...twist() }
    const path = oneOf(RUN, RUN, `${RUN}/`, RUN.replace('/exe', '/%65xe'))
    yield { ...request, path: query ? `${path}?${query}` : path, isChunked: !below(4) }
  }
}
