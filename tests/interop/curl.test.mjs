// curl, with no credential at all.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { chatBody } from './support/chat.mjs'
import { output, run, start } from './support/process.mjs'
import { startProxy, startSandbox } from './support/product.mjs'

// -q has to come first. It keeps the developer's .curlrc out.
const post = (url, body) => ['-q', '-sSN', url, '-H', 'content-type: application/json', '-d', body]

test('curl: an RPC, by address and as localhost', async (t) => {
  const sandbox = await startSandbox(t)
  const { apiUrl } = await startProxy(t, sandbox.settings)
  for (const base of [apiUrl, apiUrl.replace('127.0.0.1', 'localhost')]) {
    const reply = await output('curl', post(`${base}/rpc/projects/listProjects`, '{"json":{}}'))
    assert.equal(JSON.parse(reply).json[0].userId, 'workload')
  }
})

test('curl: a whole chat reply, also to a prompt too large to replay', async (t) => {
  const sandbox = await startSandbox(t)
  const { url } = await startProxy(t, sandbox.settings)
  // Past 1 MiB curl also sends Expect: 100-continue.
  for (const prompt of ['hi', `hi${'!'.repeat(2 << 20)}`]) {
    const input = chatBody('session_1', prompt)
    const stream = await output('curl', post(`${url}/chat/web/p/web`, '@-'), { input })
    const deltas = [...stream.matchAll(/"delta":"(.*?)"/g)].map((match) => match[1])
    assert.match(deltas.join(''), /^Hello workload, you said: hi!*$/)
    assert(stream.endsWith('data: [DONE]\n\n'))
  }
})

test('curl: an event arrives while the reply goes on', async (t) => {
  const sandbox = await startSandbox(t, '--chat-interval', '1h')
  const { url } = await startProxy(t, sandbox.settings)
  const curl = start(t, 'curl', post(`${url}/chat/web/p/web`, chatBody('session_1', 'hi')))
  const [, event] = await curl.waitFor(/^data: (.*)\n\n/)
  assert.equal(JSON.parse(event).type, 'start')
})

test("curl: the proxy's error has its status, header and cause", async (t) => {
  const sandbox = await startSandbox(t)
  const missing = `${sandbox.jwtFile}.missing`
  const { apiUrl } = await startProxy(t, { ...sandbox.settings, 'source.path': missing })
  const args = [...post(`${apiUrl}/rpc/projects/listProjects`, '{}'), '-i', '--fail-with-body']
  const { code, stdout } = await run('curl', args)

  const [head, body] = stdout.split('\r\n\r\n')
  assert.equal(code, 22)
  assert.match(head, /^HTTP\/1.1 503/)
  assert.match(head, /^swirls-proxy-error: SOURCE_UNAVAILABLE\r?$/im)
  assert(JSON.parse(body).json.message.includes(missing), body)
})
