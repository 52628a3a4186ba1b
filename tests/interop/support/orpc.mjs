// A real oRPC server, batch plugin on, with every procedure that the Swirls SDK declares.
import { readFileSync } from 'node:fs'
import { os } from '@orpc/server'
import { RPCHandler } from '@orpc/server/node'
import { BatchHandlerPlugin } from '@orpc/server/plugins'
import { serve } from './servers.mjs'

/** Paths such as `secrets/getSecretValues`, from the nesting of the SDK's type declarations. */
function declaredProcedures() {
  const types = new URL('client.d.ts', import.meta.resolve('@swirls/sdk/client'))
  const members = /^ {8}( *)(\w+): (?:\{$|(_orpc_tanstack_query\.ProcedureUtils))/gm
  const path = []
  const found = []
  for (const [, indent, name, isProcedure] of readFileSync(types, 'utf8').matchAll(members)) {
    path.splice(indent.length / 4, Infinity, name)
    if (isProcedure) found.push(path.join('/'))
  }
  return found
}

export const PROCEDURES = declaredProcedures()

export function callProcedure(client, path) {
  return path.split('/').reduce((parent, name) => parent[name], client)({})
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
    namespace[last] = os.route({ method: 'GET' }).handler(() => {
      ran.push(path)
      return { ran: path }
    })
  }
  const handler = new RPCHandler(router, { plugins: [new BatchHandlerPlugin()] })
  const url = await serve(t, async (request, response) => {
    request.url = rewrite(request.url)
    const { matched } = await handler.handle(request, response, { prefix: '/api/rpc' })
    if (!matched) response.writeHead(404).end()
  })
  return { url, /** What ran since the last call of this. */ takeRan: () => ran.splice(0) }
}
