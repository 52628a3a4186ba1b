// The official MCP server: with sessions for the revisions of 2025, and without for that of 2026.
import { randomUUID } from 'node:crypto'
import { toNodeHandler } from '@modelcontextprotocol/node'
import { McpServer, WebStandardStreamableHTTPServerTransport } from '@modelcontextprotocol/server'
import { acceptedContent, createMcpHandler } from '@modelcontextprotocol/server'
import { inputRequired, isLegacyRequest } from '@modelcontextprotocol/server'
import { serve } from './servers.mjs'

const QUESTION = {
  message: 'Which queue?',
  requestedSchema: { type: 'object', properties: { queue: { type: 'string' } }, required: ['queue'] },
}

/** How a tool gets the client's answer: by requests of the server's own, or by being called again. */
async function askInSession({ mcpReq }) {
  await mcpReq.send({ method: 'ping' })
  return (await mcpReq.elicitInput(QUESTION)).content
}
const askByRetry = ({ mcpReq }) => acceptedContent(mcpReq.inputResponses, 'queue')

export async function startMcpServer(t) {
  const [ran, received, sessions] = [[], [], new Map()]

  function newServer(ask) {
    const server = new McpServer({ name: 'tickets', version: '1' })
    const done = (tool, text) => {
      ran.push(tool)
      return { content: [{ type: 'text', text }] }
    }
    for (const tool of ['search_docs', 'delete_ticket']) {
      server.registerTool(tool, {}, () => done(tool, `${tool} ran`))
    }
    server.registerTool('search_tickets', {}, async (context) => {
      const answer = await ask(context)
      if (answer) return done('search_tickets', `search_tickets ran in ${answer.queue}`)
      return inputRequired({ inputRequests: { queue: inputRequired.elicit(QUESTION) } })
    })
    server.registerResource('faq', 'docs://faq', {}, ({ href }) => ({
      contents: [{ uri: href, text: 'Ask.' }],
    }))
    return server
  }

  async function sessionFor(request) {
    const known = sessions.get(request.headers.get('mcp-session-id'))
    if (known) return known
    const transport = new WebStandardStreamableHTTPServerTransport({
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (id) => sessions.set(id, transport),
      onsessionclosed: (id) => sessions.delete(id),
    })
    await newServer(askInSession).connect(transport)
    return transport
  }

  const sessionless = createMcpHandler(() => newServer(askByRetry), { legacy: 'reject' })
  t.after(() => sessionless.close())
  async function fetch(request) {
    const message = request.method === 'POST' && (await request.clone().json())
    received.push(message ? (message.method ?? 'an answer') : request.method)
    if (await isLegacyRequest(request)) return (await sessionFor(request)).handleRequest(request)
    return sessionless.fetch(request)
  }
  return { url: await serve(t, toNodeHandler({ fetch })), ran, received, sessions }
}
