// A real oRPC server, with streams and files beside it. It logs what arrives and what it runs.
import { randomUUID } from 'node:crypto'
import { EventEmitter, once } from 'node:events'
import { openSync, writeSync } from 'node:fs'
import { createServer } from 'node:http'
import { Readable, pipeline } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { ORPCError, os } from '@orpc/server'
import { RPCHandler } from '@orpc/server/node'
import { BatchHandlerPlugin } from '@orpc/server/plugins'

const file = openSync(process.env.LOG, 'a')
const log = (line) => writeSync(file, `${JSON.stringify({ ...line, at: Date.now() / 1000 })}\n`)
const scalar = (value) => (typeof value === 'object' ? null : value)

// With GET allowed and batches on, as that leaves the most spellings that run.
const run = os.route({ method: 'GET' }).handler(async ({ input, context }) => {
  if (input?.input?.isUnauthorized) throw new ORPCError('UNAUTHORIZED')
  const executionId = randomUUID()
  const ids = { workflowId: scalar(input?.workflowId), projectId: scalar(input?.projectId) }
  log({ event: 'ran', ...context, arguments: ids, results: { executionId } })
  if (input?.input?.ms) await sleep(input.input.ms)
  return { executionId }
})
const router = {
  workflows: { executeWorkflow: run },
  agents: { createWebSession: run },
  projects: { listProjects: os.handler(() => []) },
}
const rpc = new RPCHandler(router, { plugins: [new BatchHandlerPlugin()] })

async function* events(query) {
  for (let left = Number(query.get('events') ?? Infinity); left > 0; left--) {
    yield 'data: {}\n\n'
    if (left > 1) await sleep(Number(query.get('ms')))
  }
}

function* pieces(query) {
  const piece = Buffer.alloc(Number(query.get('size')), 'x')
  for (let left = Number(query.get('pieces') ?? Infinity); left > 0; left--) yield piece
}

const lists = new Map()

// Each call's first value is new, so that there is always something to remember.
function list(query) {
  const key = String(query)
  if (!lists.has(key)) {
    const item = (_, number) => ({ id: String(number).padStart(Number(query.get('size')), '0') })
    const items = Array.from({ length: Number(query.get('items')) - 1 }, item)
    lists.set(key, JSON.stringify(items).slice(1))
  }
  return `[{"id":"${randomUUID()}"},${lists.get(key)}`
}

const openReplies = new Map()
const quiet = new EventEmitter()

function send(subject, source, response) {
  openReplies.set(subject, (openReplies.get(subject) ?? 0) + 1)
  pipeline(Readable.from(source, { highWaterMark: 0 }), response, () => {})
  response.on('close', () => {
    openReplies.set(subject, openReplies.get(subject) - 1)
    if (!openReplies.get(subject)) quiet.emit(subject)
  })
}

async function serve(request, response) {
  const { headers, method } = request
  const [path, search] = request.url.split('?')
  const query = new URLSearchParams(search)
  const subject = headers.authorization?.replace('Bearer token-', '')
  const call = {
    subject,
    method,
    path,
    trace: headers.traceparent?.split('-')[1],
    act: headers['x-act'],
    type: headers['content-type'],
  }
  if (subject !== 'direct') log({ event: 'arrived', ...call })

  if (path === '/chat/stream') return send(subject, events(query), response)
  if (path === '/files/download' || path === '/files/crumbs') {
    return send(subject, pieces(query), response)
  }
  if (path === '/files/list') {
    return response.setHeader('content-type', 'application/json').end(list(query))
  }
  if (path === '/files/unread') return setTimeout(() => response.destroy(), 5000)
  // Answers once no stream or download of that subject is open.
  if (path === '/quiet') {
    if (openReplies.get(query.get('subject'))) await once(quiet, query.get('subject'))
    return response.end()
  }
  const { matched } = await rpc.handle(request, response, { prefix: '/api/rpc', context: call })
  if (!matched) response.writeHead(404).end()
}

const limits = { keepAliveTimeout: 0, requestTimeout: 0, maxHeaderSize: 128 * 1024 }
createServer(limits, (request, response) =>
  serve(request, response).catch(() => response.destroy()),
).listen({ host: '127.0.0.1', port: Number(process.env.PORT), backlog: 4096 })
