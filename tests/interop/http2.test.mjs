// The upstream speaks HTTP/2: a real nginx and Node's own server, also through tinyproxy.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { request } from 'node:http'
import { createSecureServer } from 'node:http2'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { pipeline } from 'node:stream'
import { test } from 'node:test'
import { browserRequest, replyText } from './support/chat.mjs'
import { VIA_TINYPROXY, certificates, startTinyproxy } from './support/network.mjs'
import { scratch, start, until } from './support/process.mjs'
import { fileWith, startProxy, startSandbox } from './support/product.mjs'
import { listen, onFreePort } from './support/servers.mjs'

const NGINX = join(import.meta.dirname, '.nginx/usr/sbin/nginx')

/** Each server stands before `origin`, answers `/run` itself, and says what it has served. */
function startNginx(t, origin, directives = '') {
  const folder = scratch()
  return onFreePort(async (port) => {
    const temporary = ['client_body', 'proxy', 'fastcgi', 'scgi', 'uwsgi']
    const config = `
      daemon off; pid pid; error_log stderr notice; user ${userInfo().username};
      events {}
      http {
        ${temporary.map((kind) => `${kind}_temp_path temp;`).join(' ')}
        log_format call escape=json
          '{"protocol":"$server_protocol","from":"$remote_addr","target":"$request_uri"}';
        server {
          listen 127.0.0.1:${port} ssl http2;
          ssl_certificate ${certificates.folder}/server.pem;
          ssl_certificate_key ${certificates.folder}/server.key;
          access_log calls call;
          ${directives}
          location = /run { return 200; }
          location / { proxy_pass ${origin}; proxy_buffering off; }
        }
      }`
    // Hooks run in order. Killed, the master would leave its worker behind.
    t.after(() => (nginx.signal('SIGTERM'), nginx.closed))
    const nginx = start(t, NGINX, ['-e', 'stderr', '-p', folder, '-c', fileWith('config', config)])
    await nginx.waitFor(/start worker process \d/)
    const served = () => readFileSync(join(folder, 'calls'), 'utf8').split('\n').slice(0, -1)
    return { port, served: () => served().map(JSON.parse), reload: () => nginx.signal('SIGHUP') }
  })
}

async function startNode(t, origin) {
  const [served, sessions] = [[], new Set()]
  const server = createSecureServer({ ...certificates, allowHTTP1: true }, (incoming, outgoing) => {
    const { method, url, httpVersion, socket } = incoming
    served.push({ protocol: `HTTP/${httpVersion}`, from: socket.remoteAddress, target: url })
    if (url.startsWith('/run')) return incoming.resume().on('end', () => outgoing.end())
    if (url === '/echo') return pipeline(incoming, outgoing, () => {})
    const named = Object.entries(incoming.headers).filter(([name]) => !name.startsWith(':'))
    const relay = request(origin + url, { method, headers: Object.fromEntries(named) }, (reply) => {
      const type = reply.headers['content-type']
      pipeline(reply, outgoing.writeHead(reply.statusCode, { 'content-type': type }), () => {})
    })
    pipeline(incoming, relay, () => {})
  })
  server.on('session', (session) => sessions.add(session))
  const reload = () => sessions.forEach((session) => session.close())
  return { port: await listen(t, server), served: () => served, reload }
}

async function startBehind(t, startServer, detail, env) {
  const sandbox = await startSandbox(t)
  const server = await startServer(t, sandbox.url, detail)
  const settings = {
    ...sandbox.settings,
    'upstream.url': `https://localhost:${server.port}`,
    'tls.ca_file': certificates.caFile,
  }
  return { sandbox, server, proxy: await startProxy(t, settings, { env }) }
}

/** 64 callers make 50 POSTs each. Every one must succeed, and run once. */
async function assertNoneIsLostOrDoubled(proxy, server, afterEach = () => {}) {
  let made = 0
  const keepCalling = async () => {
    for (let round = 0; round < 50; round++) {
      const call = made++
      const reply = await fetch(`${proxy.url}/run?${call}`, { method: 'POST', body: '{}' })
      assert.deepEqual([reply.status, await reply.text()], [200, ''])
      afterEach(call)
    }
  }
  await Promise.all(Array.from({ length: 64 }, keepCalling))
  await until('the last line of the log', () => server.served().length >= made)
  const targets = server.served().map((call) => call.target)
  assert.deepEqual([targets.length, new Set(targets).size], [made, made])
}

for (const [name, startServer] of Object.entries({ nginx: startNginx, Node: startNode })) {
  for (const viaEgress of [false, true]) {
    test(`${name}: the SDK's calls, a replay and a chat${viaEgress ? ', through tinyproxy' : ''}`, async (t) => {
      const env = viaEgress ? { HTTPS_PROXY: (await startTinyproxy(t))() } : {}
      const { sandbox, server, proxy } = await startBehind(t, startServer, undefined, env)
      await proxy.client().workflows.executeWorkflow({ workflowId: 'wf_1' })
      assert.deepEqual(await sandbox.whoDid('workflows/executeWorkflow'), ['workload'])
      await sandbox.revoke()
      assert.match(await replyText(await proxy.chat().send(browserRequest('s', 'two'))), /two$/)

      await until('the last line of the log', () => server.served().length >= 3)
      const from = viaEgress ? VIA_TINYPROXY : '127.0.0.1'
      for (const call of server.served()) {
        assert.equal(call.from, from)
        // The chat's body comes in chunks, and takes HTTP/1.1 if a busy machine makes them late.
        if (call.target.endsWith('/executeWorkflow')) assert.equal(call.protocol, 'HTTP/2.0')
      }
    })
  }

  test(`${name}: no POST fails or runs twice while it keeps reloading`, async (t) => {
    const { server, proxy } = await startBehind(t, startServer)
    await assertNoneIsLostOrDoubled(proxy, server, (call) => call % 400 === 0 && server.reload())
  })
}

for (const directive of ['keepalive_requests 25;', 'http2_max_concurrent_streams 3;']) {
  test(`nginx: no POST fails or runs twice with ${directive}`, async (t) => {
    const { server, proxy } = await startBehind(t, startNginx, directive)
    await assertNoneIsLostOrDoubled(proxy, server)
  })
}

test('nginx: a head that it finds too large gets its 400, and cuts no other call', async (t) => {
  const { proxy } = await startBehind(t, startNginx)
  const streaming = await proxy.chat().send(browserRequest('s', 'a b c d e f g h last'))
  for (const value of ['a'.repeat(9000), '\\'.repeat(4000)]) {
    const reply = await fetch(`${proxy.url}/run`, { headers: { 'x-long': value } })
    assert.equal(reply.status, value.length > 8192 ? 400 : 200)
  }
  assert.match(await replyText(streaming), /last$/)
})

test('Node: a large body passes both ways at once', async (t) => {
  const { proxy } = await startBehind(t, startNode)
  const body = randomBytes(8 << 20)
  const reply = await fetch(`${proxy.url}/echo`, { method: 'POST', body })
  assert(body.equals(Buffer.from(await reply.arrayBuffer())))
})
