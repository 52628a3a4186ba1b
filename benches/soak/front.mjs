// HTTP/2 in front of the soak's upstream, with faults of its own. A break behind it resets the stream.
import { readFileSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { constants, createSecureServer } from 'node:http2'

const [port, behind, certificate, key, seed] = process.argv.slice(2)
const FAULT_RATE = 1 / 1000
const agent = new Agent({ keepAlive: true })

let state = Number(seed) >>> 0
function random() {
  state = (Math.imul(state, 1664525) + 1013904223) >>> 0
  return state / 2 ** 32
}

const server = createSecureServer({
  cert: readFileSync(certificate),
  key: readFileSync(key),
  allowHTTP1: true,
  // Fewer than the app's connections, so that it needs several.
  settings: { maxConcurrentStreams: 20 },
})

server.on('stream', (stream, { ':method': method, ':path': path, ...fields }) => {
  stream.on('error', () => {})
  const luck = random()
  if (luck < FAULT_RATE) {
    console.log('front: refuses the stream')
    return stream.close(constants.NGHTTP2_REFUSED_STREAM)
  }
  if (luck < 2 * FAULT_RATE) {
    console.log('front: says GOAWAY')
    stream.session.close()
  }
  const cut = () => stream.destroy(new Error('cut'))
  const headers = { authorization: fields.authorization, 'content-length': fields['content-length'] }
  const call = request({ host: '127.0.0.1', port: behind, agent, method, path, headers }, (reply) => {
    stream.respond({ ':status': reply.statusCode, 'content-length': reply.headers['content-length'] })
    reply.on('error', cut).pipe(stream)
  })
  stream.pipe(call.on('error', cut))
})
// Large bodies, and the proxy's probe after a 401, may come over HTTP/1.1.
server.on('request', (asked, answer) => {
  if (asked.httpVersionMajor !== 1) return
  const { method, url: path, headers } = asked
  const cut = () => answer.destroy()
  const call = request({ host: '127.0.0.1', port: behind, method, path, headers, agent: false }, (reply) => {
    answer.writeHead(reply.statusCode, { 'content-length': reply.headers['content-length'] })
    reply.on('error', cut).pipe(answer)
  })
  asked.pipe(call.on('error', cut))
})
server.listen(port, '127.0.0.1')
