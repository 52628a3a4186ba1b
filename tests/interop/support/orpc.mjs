// A real oRPC server, batch plugin on, with every procedure that the Swirls SDK declares.
import { readFileSync } from 'node:fs'
import { os } from '@orpc/server'
import { RPCHandler } from '@orpc/server/node'
import { BatchHandlerPlugin } from '@orpc/server/plugins'
import { serve } from './servers.mjs'

/**
 * Paths such as `secrets/getSecretValues`, each with the fields of its input, from the nesting of
 * the SDK's type declarations.
 */
function declaredProcedures() {
  const types = new URL('client.d.ts', import.meta.resolve('@swirls/sdk/client'))
  const text = readFileSync(types, 'utf8')
  const members = /^( {8,})(\w+): (?:\{$|(_orpc_tanstack_query\.ProcedureUtils.*))/gm
  const path = []
  const found = new Map()
  for (const { 1: indent, 2: name, 3: type, index } of text.matchAll(members)) {
    path.splice((indent.length - 8) / 4, Infinity, name)
    if (!type) continue
    // The input is the first type argument after the context: an object, or a union of them.
    const rest = type.endsWith('never>, {') ? text.slice(index) : ''
    const input = rest.slice(0, rest.search(new RegExp(`^${indent}\\}(?! [|&] \\{$)`, 'm')))
    const fields = input.matchAll(new RegExp(`^${indent} {4}(\\w+)\\??:`, 'gm'))
    found.set(path.join('/'), [...new Set([...fields].map(([, field]) => field))].sort())
  }
  return found
}

export const INPUT_FIELDS = declaredProcedures()
export const PROCEDURES = [...INPUT_FIELDS.keys()]

export function callProcedure(client, path, input = {}) {
  return path.split('/').reduce((parent, name) => parent[name], client)(input)
}

/** `rewrite` stands for whatever a gateway in front of oRPC does to a request's target. */
export async function startOrpc(t, rewrite = (target) => target) {
  const ran = []
  const router = {}
  for (const path of PROCEDURES) {
    const names = path.split('/')
    const last = names.pop()
    const namespace = names.reduce((parent, name) => (parent[name] ??= {}), router)
    // GET needs a procedure's consent. Giving it leaves the most for a policy to stop.
    namespace[last] = os.route({ method: 'GET' }).handler(({ input }) => {
      ran.push({ path, input })
      return { ran: path }
    })
  }
  const handler = new RPCHandler(router, { plugins: [new BatchHandlerPlugin()] })
  const url = await serve(t, async (request, response) => {
    request.url = rewrite(request.url)
    const { matched } = await handler.handle(request, response, { prefix: '/api/rpc' })
    if (!matched) response.writeHead(404).end()
  })
  return {
    url,
    /** Each gives what ran since the last call of either. */
    takeRan: () => ran.splice(0).map(({ path }) => path),
    takeInputs: () => ran.splice(0).map(({ input }) => input),
  }
}
