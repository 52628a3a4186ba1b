import { createSwirlsChat } from '@swirls/sdk/chat'
import { Swirls } from '@swirls/sdk/client'

export const proxy = 'http://localhost:8693'

export function connect(handle: string) {
  const api = { apiKey: handle, apiUrl: `${proxy}/api` }
  return {
    workflows: new Swirls(api).client.workflows,
    chat: createSwirlsChat({ ...api, projectId: 'YOUR-PROJECT', channel: 'web', agentName: 'support' }),
  }
}
