// A chat as an app has it: requests in the AI SDK's shape, and replies read by its parser.
import assert from 'node:assert/strict'
import { parseJsonEventStream, uiMessageChunkSchema } from 'ai'

export function chatBody(sessionId, text) {
  const messages = [{ id: 'm1', role: 'user', parts: [{ type: 'text', text }] }]
  return JSON.stringify({ id: sessionId, messages })
}

/** The browser's request, as an app's route hands it to `chat.send`. It is never fetched. */
export function browserRequest(sessionId, text) {
  return new Request('http://app.invalid/chat', {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: chatBody(sessionId, text),
  })
}

export async function* events(response) {
  assert.equal(response.status, 200)
  assert.equal(response.headers.get('content-type'), 'text/event-stream')
  const parsed = parseJsonEventStream({ stream: response.body, schema: uiMessageChunkSchema })
  for await (const event of parsed) {
    assert.ifError(event.error)
    yield event.value
  }
}

/** The text of a reply that has to be complete. */
export async function replyText(response) {
  const all = []
  for await (const event of events(response)) all.push(event)
  assert.equal(all.at(-1).type, 'finish')
  return all.map((event) => event.delta ?? '').join('')
}
