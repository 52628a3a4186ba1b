import { createNextSwirlsChatHandlers } from '@swirls/sdk/next'
import { auth } from './auth.js' // What you have today, such as clerkSubjectToken(…).

// The calls that the adapter makes, which include reading the user's earlier chats.
// It asks for a grant on every request, so give no label: old grants can then make way for new ones.
const rules = new URLSearchParams([
  ['allow', 'POST /chat/web/YOUR-PROJECT/web'],
  ['allow', 'GET /chat/web/YOUR-PROJECT/web/*/stream'],
  ['allow', 'agents.createWebSession projectId=YOUR-PROJECT'],
  ['allow', 'agents.listWebSessions projectId=YOUR-PROJECT'],
  ['allow', 'agents.getWebChatMessages'],
])

export const { GET, POST } = createNextSwirlsChatHandlers({
  auth,
  projectId: 'YOUR-PROJECT',
  channel: 'web',
  agentName: 'support',
  apiUrl: 'http://localhost:8693/api',
  tokenUrl: `http://localhost:8693/.swirls-proxy/token?${rules}`,
})
